package events

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/analytics-go/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// hasTheOrder checks what every client's script sends: a page, a product added, and order 1042.
func (s *shop) hasTheOrder() {
	t := s.t
	t.Helper()
	s.finish()
	assert.ElementsMatch(t, []string{`"AddToCart"`, `"Purchase"`}, strings.Split(strings.Trim(s.toMeta().Get("#.event_name").Raw, "[]"), ","))
	order := s.toMeta().Get(`#(event_name="Purchase")`)
	assert.Equal(t, `["order-1042",64.9,"EUR","411","203.0.113.7","`+hash("eleni@mail.example")+`"]`,
		order.Get("[event_id,custom_data.value,custom_data.currency,custom_data.content_ids.0,user_data.client_ip_address,user_data.em.0]").Raw)
	entries := s.Sandbox.Matomo.Entries.All()
	require.Len(t, entries, 3)
	assert.Equal(t, "1042", entries[2].OrderID)
	assert.InDelta(t, 64.9, entries[2].Revenue, 0)
	assert.Equal(t, []int{1, 1}, []int{s.Sandbox.Manago.Events.Total(), s.Sandbox.ProjectAgora.Orders.Total()})
}

func TestRealNodeClients(t *testing.T) {
	script, err := filepath.Abs("testdata/segment-client.mjs")
	require.NoError(t, err)
	for _, client := range []string{"segment", "rudder"} {
		s := newShop(t)
		out, err := testserver.Node(t, script, s.url, writeKey, client).CombinedOutput()
		require.NoError(t, err, "%s: %s", client, out)
		s.hasTheOrder()
	}
}

// untimed is a transport that ignores the Go client's fixed timeout, after which it would send a batch again.
type untimed struct{ t *testing.T }

func (u untimed) RoundTrip(given *http.Request) (*http.Response, error) {
	r, err := http.NewRequestWithContext(u.t.Context(), given.Method, given.URL.String(), given.Body)
	if err != nil {
		return nil, err
	}
	r.Header, r.ContentLength = given.Header, given.ContentLength
	return http.DefaultTransport.RoundTrip(r)
}

func TestRealGoClient(t *testing.T) {
	s := newShop(t)
	client, err := analytics.NewWithConfig(writeKey, analytics.Config{Endpoint: s.url, DefaultContext: &analytics.Context{}, Transport: untimed{t}})
	require.NoError(t, err)
	from := &analytics.Context{
		IP: net.ParseIP("203.0.113.7"), UserAgent: firefox, Page: analytics.PageInfo{URL: "https://shop.example/mugs"},
		Traits: analytics.NewTraits().SetEmail("eleni@mail.example"),
	}
	properties := func() analytics.Properties { return analytics.NewProperties().SetCurrency("EUR") }
	for _, m := range []analytics.Message{
		analytics.Identify{UserId: "5021", AnonymousId: "s-77", Context: from},
		analytics.Page{UserId: "5021", AnonymousId: "s-77", Context: from, Name: "Mugs"},
		analytics.Track{UserId: "5021", AnonymousId: "s-77", Context: from, Event: "Product Added", Properties: properties().SetProductId("411").SetPrice(29.95)},
		analytics.Track{
			UserId: "5021", AnonymousId: "s-77", Context: from, Event: "Order Completed",
			Properties: properties().SetOrderId("1042").SetTotal(64.9).SetProducts(analytics.Product{ID: "411", Price: 29.95}),
		},
	} {
		require.NoError(t, client.Enqueue(m))
	}
	require.NoError(t, client.Close())
	s.hasTheOrder()
}

func TestRecordedClientsReplay(t *testing.T) {
	recorded, err := os.ReadFile("testdata/segment-requests.json")
	require.NoError(t, err)
	// Meta takes nothing older than a week.
	recorded = regexp.MustCompile(`"\d{4}-\d\d-\d\dT`).ReplaceAll(recorded, []byte(time.Now().AddDate(0, 0, -2).Format(`"2006-01-02T`)))
	recordings := gjson.GetBytes(recorded, "recordings").Array()
	require.Len(t, recordings, 8)
	for _, recording := range recordings {
		s := newShop(t)
		for _, r := range recording.Get("requests").Array() {
			body, headers := r.Get("body").Raw, []string(nil)
			for name, value := range r.Get("headers").ForEach {
				headers = append(headers, name.Str, value.String())
			}
			if slices.Contains(headers, "gzip") && r.Get("headers.Content-Encoding").Exists() {
				body = zipped(body)
			}
			status, answer := s.post(r.Get("path").Str, body, headers...)
			require.Equal(t, http.StatusOK, status, "%s: %s", recording.Get("client"), answer)
		}
		s.hasTheOrder()
	}
}

func TestABatchKeepsItsGoodMessagesAndHonoursTheirChoices(t *testing.T) {
	s := newShop(t)
	track := func(name, more string) string {
		return `{"type":"track","anonymousId":"s-77","event":"` + name + `"` + more + `}`
	}
	status, answer := s.post("/v1/batch", `{"writeKey":"`+writeKey+`","context":{"userAgent":"`+firefox+`","page":{"url":"https://shop.example/"}},"batch":[`+
		strings.Join([]string{
			track("Order Completed", ""), `7`, `{"type":"identify"}`, track("Both", ""),
			track("Not Meta", `,"integrations":{"Facebook Pixel":false}`),
			track("Only Meta", `,"integrations":{"All":false,"Facebook Conversions API (Actions)":true}`),
			track("Analytics", `,"context":{"consent":{"categoryPreferences":{"Analytics":true,"Advertising":false}}}`),
		}, ",")+`]}`)
	assert.Equal(t, http.StatusOK, status)
	assert.Equal(t, `[true,4,1,2,{"no_consent":1,"withheld":1}]`, gjson.Get(answer, "[success,accepted,ignored,refused,skipped.meta]").Raw)
	status, _ = s.post("/v1/track", `{"writeKey":"`+writeKey+`","anonymousId":"s-77","event":"Single","integrations":{"meta":false}}`)
	assert.Equal(t, http.StatusOK, status)
	s.finish()

	var matomo []string
	for _, e := range s.Sandbox.Matomo.Entries.All() {
		matomo = append(matomo, e.Params.Get("e_a"))
	}
	assert.Equal(t, []string{"Both", "Not Meta", "Analytics", "Single"}, matomo)
	assert.Equal(t, `["Both","Only Meta"]`, s.toMeta().Get("#.event_name").Raw)
	assert.Contains(t, s.log.String(), "order.id is required")
}

func TestErrorsHaveTheShapeThatClientsRead(t *testing.T) {
	s := newShop(t)
	for body, want := range map[string]string{
		`{"batch":[]}`: "401 unauthorized", `{"batch":[],"writeKey":"other"}`: "401 unauthorized",
		`{"writeKey":"` + writeKey + `"}`: "400 invalid_request", `{`: "400 invalid_request",
	} {
		status, answer := s.post("/v1/batch", body)
		assert.Equal(t, want, fmt.Sprint(status, " ", gjson.Get(answer, "code")))
		assert.NotEmpty(t, gjson.Get(answer, "message").Str)
	}
}
