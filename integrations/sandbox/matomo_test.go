package sandbox_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

func matomoRequest(s *sandbox.Sandbox, entries ...string) request {
	quoted := make([]string, len(entries))
	for i, entry := range entries {
		quoted[i] = `"?idsite=1&rec=1&` + entry + `"`
	}
	return request{
		method: http.MethodPost,
		url:    s.Env()["APP_MATOMO_URL"] + "/matomo.php",
		body:   fmt.Sprintf(`{"requests":[%s],"token_auth":%q}`, strings.Join(quoted, ","), s.Env()["APP_MATOMO_TOKEN_AUTH"]),
	}
}

// recorded is an exchange with a real Matomo.
type recorded struct {
	Name        string
	SentAt      int64  `json:"sent_at"`
	Continues   bool   `json:"continues_previous"`
	ServerState string `json:"server_state"`
	Request     struct {
		Method, Path, Body string
		Headers            map[string]string
	}
	Response struct {
		Status      int
		ContentType string `json:"content_type"`
		Body        string
		Image       []byte `json:"body_base64"`
	}
	Rows struct{ Actions int } `json:"rows_after"`
}

// The tokens of the recording that have access to the site.
var (
	superuserToken = strings.Repeat("a", 32)
	writeTokens    = []string{strings.Repeat("b", 32), strings.Repeat("d", 32)}
)

// replay sends a recorded request with the fake's token in place of a valid one.
func (e recorded) replay(t *testing.T, s *sandbox.Sandbox) reply {
	t.Helper()
	token := s.Env()["APP_MATOMO_TOKEN_AUTH"]
	swap := strings.NewReplacer(superuserToken, token, writeTokens[0], token, writeTokens[1], token).Replace
	r := request{e.Request.Method, s.Matomo.URL() + swap(e.Request.Path), swap(e.Request.Body), make(map[string]string)}
	for name, value := range e.Request.Headers {
		r.header[name] = swap(value)
	}
	return r.send(t)
}

func TestMatomoAnswersAsTheRealOneDid(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("../matomo/testdata/exchanges.json")
	require.NoError(t, err)
	var file struct{ Exchanges []recorded }
	require.NoError(t, json.Unmarshal(data, &file))

	var session []recorded // the exchanges since the tables were last emptied
	replayed := 0
	for _, e := range file.Exchanges {
		if e.ServerState != "" {
			continue // the fake has the default settings
		}
		if !e.Continues {
			session = nil
		}
		session = append(session, e)
		replayed++
		t.Run(e.Name, func(t *testing.T) {
			cfg := sandbox.Config{Now: func() time.Time { return time.Unix(e.SentAt, 0) }}
			s := start(t, sandbox.WithMatomoSuperuser(cfg, strings.Contains(e.Request.Body, superuserToken)))
			var got reply
			for _, step := range session {
				got = step.replay(t, s)
			}
			assertAsRecorded(t, e, got, s.Matomo.Entries.All())
		})
	}
	assert.GreaterOrEqual(t, replayed, 100)
}

func assertAsRecorded(t *testing.T, e recorded, got reply, stored []sandbox.MatomoEntry) {
	t.Helper()
	want := e.Response
	assert.Equal(t, want.Status, got.status)
	assert.Equal(t, want.ContentType, got.header.Get("Content-Type"))
	if want.ContentType == "application/json" {
		assert.Equal(t, want.Body, got.body)
	} else { // the fake leaves out the rest of Matomo's blurb
		assert.True(t, strings.HasPrefix(want.Body+string(want.Image), got.body), got.body)
	}

	actions := 0
	for _, entry := range stored {
		if entry.Kind == "page" || entry.Kind == "event" || entry.Kind == "search" {
			actions++
		}
	}
	assert.Equal(t, e.Rows.Actions, actions, "stored actions")
}

func TestMatomoReadsAnOrder(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	items := url.QueryEscape(`[["411","Mug & \"cup\"",["Home","Kitchen"],9.5,2],["87","Tea","Food",3,1]]`)
	matomoRequest(s, "idgoal=0&ec_id=A-1&revenue=22&uid=user-42&cdt=1797849000&cdo=60&ec_items="+items).send(t)

	entries := s.Matomo.Entries.All()
	require.Len(t, entries, 1)
	assert.Equal(t, "user-42", entries[0].Params.Get("uid"))
	entries[0].Params = nil
	assert.Equal(t, sandbox.MatomoEntry{
		Kind: "order", Time: now.Add(-1060 * time.Second), Visitor: "685ec89afbc0d819", OrderID: "A-1", Revenue: 22,
		Items: []sandbox.Item{
			{SKU: "411", Name: `Mug & "cup"`, Categories: []string{"Home", "Kitchen"}, Price: 9.5, Quantity: 2},
			{SKU: "87", Name: "Tea", Categories: []string{"Food"}, Price: 3, Quantity: 1},
		},
	}, entries[0])
	assert.Empty(t, s.Problems())
}

func TestMatomoPointsOutWhatItWouldStoreWrongly(t *testing.T) {
	t.Parallel()
	order := "idgoal=0&ec_id=A-1&ec_items="
	for entry, problem := range map[string]string{
		"cdt=1797850001":       "has a cdt in the future",
		"cid=zzzzzzzzzzzzzzzz": "has a cid that is not hex",
		"_id=abc":              "has an _id that is not 16 hex digits",
		"cip=203.0.113.9:4711": "has a cip that is not a bare address",
		"e_c=cart":             "is an incomplete event",
		"ec_id=A-1":            "is an incomplete event, search or order",
		"idgoal=0&ec_id=0":     "has ec_id=0",
		"action_name=caf%E9":   "has a value for action_name that is repeated or not UTF-8",
		"idgoal=1&revenue=1,5": "has a value for revenue that is no number",
		"url=" + url.QueryEscape("https://shop.example/s?q=mug"): "is a page view with a search parameter",
		order + url.QueryEscape(`[{"sku":"S"}]`):                 "has ec_items that are not a JSON array of arrays",
		order + url.QueryEscape(`[["S"],["S"]]`):                 "repeats a SKU",
		order + url.QueryEscape(`[["0"]]`):                       "has an item with an empty SKU or SKU 0",
		order + url.QueryEscape(`[["S","","",1,0]]`):             "has an item whose quantity becomes 1",
	} {
		t.Run(problem, func(t *testing.T) {
			t.Parallel()
			s := start(t, sandbox.Config{})
			assert.JSONEq(t, `{"status":"success","tracked":1,"invalid":0}`, matomoRequest(s, entry).send(t).body)
			require.Len(t, s.Problems(), 1)
			assert.Contains(t, s.Problems()[0], "matomo: requests[0] "+problem)
		})
	}
}

func TestMatomoForgetsAnOrderThatWasRolledBack(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	const order = "idgoal=0&ec_id=A-1"
	assert.Equal(t, http.StatusInternalServerError, matomoRequest(s, order, "ca=1").send(t).status)
	assert.Contains(t, matomoRequest(s, order, order, "ping=1").send(t).body, `"tracked":2,"invalid":1`)
	assert.Equal(t, 1, s.Matomo.Entries.Total())
}

func TestMatomoLocksOutASenderWithABadToken(t *testing.T) {
	t.Parallel()
	var elapsed atomic.Int64
	s := start(t, sandbox.Config{Now: func() time.Time { return now.Add(time.Duration(elapsed.Load())) }})
	good := matomoRequest(s, "cip=203.0.113.9")
	lockOut := func(r request) {
		for range 21 {
			require.Contains(t, r.send(t).body, `"status":"success","tracked":0,"invalid":1`)
		}
		require.Equal(t, http.StatusInternalServerError, good.send(t).status)
	}

	wrong := good
	wrong.body = edit(t, good.body, s.Env()["APP_MATOMO_TOKEN_AUTH"], strings.Repeat("f", 32))
	lockOut(wrong)
	tokenless := good
	tokenless.body = `{"requests":["?idsite=1&rec=1"]}`
	assert.Contains(t, tokenless.send(t).body, `"tracked":1`)
	elapsed.Store(int64(61 * time.Minute))
	assert.Contains(t, good.send(t).body, `"tracked":1`)

	s.Matomo.SetFault(sandbox.RefuseCredentials)
	lockOut(good)
	s.Matomo.SetFault(sandbox.Healthy)
	assert.Contains(t, good.send(t).body, `"tracked":1`)
}
