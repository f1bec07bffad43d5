package meta

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// sendTo sends one batch and returns the answer for the runner.
func sendTo(t *testing.T, cfg Config, batch ...serverEvent) error {
	t.Helper()
	var s sender
	require.NoError(t, s.configure(cfg))
	defer s.http.Close()
	var payloads []payload
	for _, e := range batch {
		p, err := serverEvents.Marshal(e)
		require.NoError(t, err)
		payloads = append(payloads, p)
	}
	return s.send(t.Context(), payloads)
}

func TestStoredPayloadKeepsItsFormat(t *testing.T) {
	t.Parallel()
	stored, err := os.ReadFile("testdata/payload-v1.json")
	require.NoError(t, err)

	e := Event{
		Name: Purchase, Time: time.Unix(1700000000, 0), Page: vendortest.Purchase().Page,
		OptOut: true, LimitedDataUse: &LimitedDataUse{Country: 1, State: 1000},
		User: UserData{
			Emails: []string{"eleni@mail.example"}, Phones: []string{"+30 690 000 0001"}, FirstName: "Eleni", LastName: "Testaki",
			City: "Athens", State: "Attica", Postcode: "105 58", Country: "GR", Gender: "f", Birthday: "1990-03-07",
			ExternalIDs: []string{"5021"}, IP: "203.0.113.7", UserAgent: "Firefox", FBP: "fb.1.1.2", FBC: "fb.1.1.AbC",
			SubscriptionID: "sub", FacebookLoginID: 7, LeadID: 8, AnonID: "anon", MobileAdvertiserID: "mad", PageID: "page",
			PageScopedUserID: "psid", WhatsAppClickID: "ctwa", InstagramAccountID: "iga", InstagramScopedID: "igs",
		},
		Data: CustomData{
			Value: new(59.9), Currency: "EUR", OrderID: "1042", ContentType: "product", ContentName: "Mug", ContentCategory: "Home",
			ContentIDs: []string{"411"}, Contents: []Content{{ID: "411", Quantity: 2, ItemPrice: 29.95, DeliveryCategory: "curbside"}},
			NumItems: 2, SearchString: "mug", Status: "paid", Properties: map[string]string{"paper": "red"},
		},
	}
	built, err := json.Marshal(newServerEvent(&e, vendortest.Prepare(t, e.neutral()), ""))
	require.NoError(t, err)
	assert.JSONEq(t, string(stored), string(built))

	var decoded serverEvent
	require.NoError(t, json.Unmarshal(stored, &decoded))
	decoded.Time = time.Now().Unix()
	s := vendortest.Sandbox(t)
	require.NoError(t, sendTo(t, sandboxConfig(s), decoded))
	assert.Empty(t, s.Problems())
	assert.Len(t, s.Meta.Events.All()[0].User, 25)
}

func TestCredentialsTravelInTheBody(t *testing.T) {
	t.Parallel()
	requests := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		requests <- r.RequestURI + " " + string(body)
		_, _ = io.WriteString(w, `{"events_received":1}`)
	}))
	defer server.Close()

	// The proof is test case 2 of RFC 4231.
	cfg := Config{URL: server.URL + "/", PixelID: "1/2?x", AccessToken: "what do ya want for nothing?", AppSecret: "Jefe"}
	require.NoError(t, sendTo(t, cfg, serverEvent{Name: Contact, Time: 1, ID: "a", ActionSource: "chat"}))
	assert.Equal(t, `/v26.0/1%2F2%3Fx/events {"access_token":"what do ya want for nothing?",`+
		`"appsecret_proof":"5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",`+
		`"data":[{"event_name":"Contact","event_time":1,"event_id":"a","action_source":"chat","user_data":{}}]}`, <-requests)
}

func TestAnswersAreClassifiedByCode(t *testing.T) {
	t.Parallel()
	type reply struct {
		status int
		body   string
	}
	coded := func(status int, codes ...int) (replies []reply) {
		for _, code := range codes {
			replies = append(replies, reply{status, fmt.Sprintf(`{"error":{"type":"OAuthException","code":%d,"is_transient":false}}`, code)})
		}
		return replies
	}
	for _, tc := range []struct {
		want    vendortest.Verdict
		replies []reply
	}{
		{vendortest.Delivered, []reply{{200, `{"events_received":1}`}, {200, `{"events_received":1,"messages":["note"],"fbtrace_id":"A"}`}}},
		{vendortest.Unsure, []reply{{200, `{"events_received":0}`}, {200, `{}`}, {200, `<html>`}, {504, `<html>`}}},
		{vendortest.Failed, coded(400, 1, 2, 21009, 190, 102, 3, 10, 200, 299, 2500)},
		{vendortest.Failed, append(coded(500, 999), coded(200, 999, 190)...)},
		{vendortest.Failed, []reply{
			{400, `{"error":{"code":100,"error_subcode":33}}`},
			{400, `{"error":{"code":100,"message":"Invalid appsecret_proof provided in the API argument"}}`},
			{400, `{"error":{"code":100,"is_transient":true}}`},
			{400, `<html>`}, {400, ``}, {406, `<html>`}, {403, `<html>`}, {500, `<html>`},
		}},
		{vendortest.Throttled, append(coded(400, 4, 17, 32, 341, 368, 613, 80000, 80014), coded(403, 4)...)},
		{vendortest.Throttled, []reply{{429, ``}, {400, `{"error":{"code":17,"is_transient":true}}`}}},
		{vendortest.Rejected, append(coded(400, 100), coded(500, 100)...)},
		{vendortest.Failed, coded(400, 80015, 300, 5000)}, // codes that the client does not know
		{vendortest.Rejected, []reply{
			{400, `{"error":{"code":100,"error_subcode":2804003,"error_data":"{\"blame_field_specs\":[]}"}}`},
			{400, `{"error":{"code":100,"error_subcode":2804009,"error_data":{"blame_field_specs":[]}}}`},
			{413, `<html>`},
		}},
	} {
		for _, r := range tc.replies {
			err := sendTo(t, Config{URL: vendortest.Answering(t, r.status, r.body), PixelID: "1", AccessToken: "token"}, serverEvent{})
			got, pause := vendortest.VerdictOf(t, err)
			assert.Equal(t, tc.want, got, "%+v: %v", r, err)
			assert.Zero(t, pause)
		}
	}
}

func TestStatedWaitPausesThePixel(t *testing.T) {
	t.Parallel()
	url := vendortest.Answering(t, http.StatusBadRequest, `{"error":{"code":80004}}`, "Retry-After", "30",
		"X-Business-Use-Case-Usage", `{"17":[{"type":"ads_management","call_count":100,"estimated_time_to_regain_access":4}]}`)
	_, pause := vendortest.VerdictOf(t, sendTo(t, Config{URL: url, PixelID: "1", AccessToken: "token"}, serverEvent{}))
	assert.Equal(t, 4*time.Minute, pause)
}

func TestErrorKeepsTheCauseAndNothingPrivate(t *testing.T) {
	t.Parallel()
	url := vendortest.Answering(t, http.StatusBadRequest, `{"error":{"code":190,"error_subcode":463,"fbtrace_id":"AbC",
		"message":"Malformed access token EAAG7","error_user_msg":"Sent for 203.0.113.7"}}`)
	assert.EqualError(t, sendTo(t, Config{URL: url, PixelID: "1", AccessToken: "EAAG7"}, serverEvent{}),
		"HTTP 400: credentials or pixel refused (code 190, subcode 463): trace AbC: Malformed access token [redacted]: Sent for [redacted]")
}

func TestBatchesHoldUpToAThousand(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	f.track(purchases(5000)...)
	f.taken(5000)
	assert.InDelta(t, 550, f.sandbox.Meta.Stats().LargestBatch, 450, "batches grow from 10 while calls are fast")
}

func TestTooOldEventIsDeadWithoutACall(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	events := purchases(2)
	events[0].Time = time.Now().Add(-7*24*time.Hour + time.Minute)
	events[1].Time = time.Now().Add(-7*24*time.Hour + time.Hour)
	f.track(events...)

	assert.Equal(t, "order-1", f.taken(1)[0].ID)
	letters := f.DeadLetters()
	require.Len(t, letters, 1)
	assert.Equal(t, "order-0", letters[0].TaskID)
	assert.Contains(t, letters[0].Message, "7 days")
	for _, private := range []string{"eleni", "Testaki", f.sandbox.Env()["APP_META_ACCESS_TOKEN"], f.sandbox.Env()["APP_META_PIXEL_ID"]} {
		assert.NotContains(t, string(letters[0].Payload), private)
	}
}

func TestRejectedEventCostsOnlyItself(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	status := f.Run(func(ctx context.Context) {
		for i, e := range purchases(20) {
			prepared := vendortest.Prepare(t, e)
			if i == 13 {
				prepared.Time = prepared.Time.Add(time.Hour)
			}
			require.NoError(t, f.client.Track(ctx, prepared))
		}
	})
	assert.EqualValues(t, 19, status.Tasks.Delivered)
	assert.Equal(t, 19, f.sandbox.Meta.Events.Total())
	letters := f.DeadLetters()
	require.Len(t, letters, 1)
	assert.Equal(t, "order-13", letters[0].TaskID)
	assert.Contains(t, letters[0].Message, "subcode 2804004")
	assert.Equal(t, breaker.Closed, f.Breaker.Status().State)
}

func TestResentEventKeepsItsIdentity(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{Threshold: 1, Cooldown: time.Hour})
	f.sandbox.Meta.SetFault(sandbox.LoseAnswer)
	status := f.track(vendortest.Purchase())
	assert.Equal(t, breaker.Open, f.Breaker.Status().State)
	assert.Zero(t, status.Tasks.Dead+status.Tasks.Dropped+status.Tasks.Delivered)

	f.sandbox.Meta.SetFault(sandbox.Healthy)
	require.NoError(t, f.Breaker.Reset(t.Context(), "test", "fixed"))
	f.WaitDelivered(1)
	events := f.taken(2)
	assert.Equal(t, events[0], events[1])
}
