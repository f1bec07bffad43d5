package sandbox_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// eachVendor runs test on every fake, with a good request for one record
// that holds the text "A-1009".
func eachVendor(t *testing.T, test func(*testing.T, *sandbox.Sandbox, *sandbox.Vendor, request)) {
	t.Helper()
	for i, name := range []string{"meta", "matomo", "manago", "project_agora", "advisable_ai"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, sandbox.Config{})
			require.Equal(t, name, s.Vendors()[i].Name())
			test(t, s, s.Vendors()[i], goodRequests(s)[i])
		})
	}
}

func goodRequests(s *sandbox.Sandbox) []request {
	return []request{
		metaRequest(s, metaPurchase),
		matomoRequest(s, "cip=203.0.113.7&action_name=A-1009"),
		managoRequest(s, "/v2/contact/addContactExtEvent", managoPurchase),
		agoraRequest(s, http.MethodPost, "/orders", agoraOrders),
		advisableRequest(s, http.MethodPost, "/views", `{"user_id":"5021","item_id":"A-1009"}`),
	}
}

func TestFaultsThatAnswer(t *testing.T) {
	t.Parallel()
	type want struct {
		status int
		body   string
	}
	answers := map[sandbox.Fault]map[string]want{
		sandbox.ServerError: {"meta": {500, `"code":2,`}, "matomo": {500, `"status":"error"`}, "": {500, "Server Error"}},
		sandbox.Throttle:    {"meta": {400, `"code":4,`}, "": {429, "Too Many"}},
		sandbox.Garbage:     {"": {200, "<html>"}},
		sandbox.RefuseCredentials: {
			"meta": {400, `"code":190,`}, "matomo": {200, `"tracked":0,"invalid":1`},
			"manago": {200, `"success":false`}, "": {401, ""},
		},
	}
	eachVendor(t, func(t *testing.T, s *sandbox.Sandbox, v *sandbox.Vendor, good request) {
		for fault, byVendor := range answers {
			w, ok := byVendor[v.Name()]
			if !ok {
				w = byVendor[""]
			}
			v.SetFault(fault)
			got := good.send(t)
			assert.Equal(t, w.status, got.status, fault)
			assert.Contains(t, got.body, w.body, fault)
		}
		v.SetFault(sandbox.Healthy)
		assert.Equal(t, http.StatusOK, good.send(t).status)
		assert.Equal(t, sandbox.Stats{Requests: 5, Faulted: 4, Batches: 1, Taken: 1, LargestBatch: 1}, v.Stats())
		assert.Empty(t, s.Problems())
	})
}

func TestFaultsThatDropTheConnection(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	for taken, fault := range []sandbox.Fault{sandbox.Reset, sandbox.LoseAnswer} {
		s.Meta.SetFault(fault)
		_, err := metaRequest(s, metaPurchase).try(t.Context())
		require.Error(t, err)
		assert.Equal(t, []sandbox.Call{{
			Time: now, Method: http.MethodPost, Path: "/v26.0/100000000000001/events", Fault: fault, Taken: taken,
		}}, s.Meta.Calls.Drain())
	}
	assert.Equal(t, 1, s.Meta.Events.Total())
}

func TestHangLastsUntilTheClientLeavesOrClose(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	s.Meta.SetFault(sandbox.Hang)
	arrived, ended := make(chan sandbox.Call, 2), make(chan error, 2)
	s.Meta.Calls.Observe(func(c sandbox.Call) { arrived <- c })
	impatient, leave := context.WithCancel(t.Context())
	defer leave()
	for _, ctx := range []context.Context{impatient, t.Context()} {
		go func() {
			_, err := metaRequest(s, metaPurchase).try(ctx)
			ended <- err
		}()
		assert.Equal(t, sandbox.Hang, (<-arrived).Fault)
	}

	assert.Equal(t, http.StatusOK, matomoRequest(s, "action_name=A").send(t).status, "others are not held up")
	assert.Empty(t, ended)
	leave()
	require.ErrorIs(t, <-ended, context.Canceled)
	require.NoError(t, s.Close())
	require.Error(t, <-ended)
	assert.Zero(t, s.Meta.Events.Total())
}

func TestDelayHoldsTheAnswerButNotTheRecord(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	s.Meta.SetDelay(time.Hour)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s.Meta.Events.Observe(func(sandbox.MetaEvent) { time.AfterFunc(50*time.Millisecond, cancel) })

	_, err := metaRequest(s, metaPurchase).try(ctx)
	require.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, 1, s.Meta.Events.Total())
}

func TestPoisonFailsOnlyRequestsThatHoldTheMarker(t *testing.T) {
	t.Parallel()
	eachVendor(t, func(t *testing.T, _ *sandbox.Sandbox, v *sandbox.Vendor, good request) {
		v.SetPoison("bad1")
		bad := good
		bad.body = edit(t, good.body, "A-1009", "bad1")
		assert.Equal(t, http.StatusInternalServerError, bad.send(t).status)
		assert.Equal(t, http.StatusOK, good.send(t).status)
		assert.Equal(t, 1, v.Stats().Taken)

		v.SetPoison("")
		assert.Equal(t, http.StatusOK, bad.send(t).status)
	})
}

func TestUnknownRoutesAreProblems(t *testing.T) {
	t.Parallel()
	eachVendor(t, func(t *testing.T, s *sandbox.Sandbox, v *sandbox.Vendor, r request) {
		r.url = v.URL() + "/a/../b"
		assert.GreaterOrEqual(t, r.send(t).status, http.StatusBadRequest)
		assert.Equal(t, []string{v.Name() + ": no such route: POST /a/../b"}, s.Problems())
		assert.Equal(t, sandbox.Stats{Requests: 1, Refused: 1}, v.Stats())
	})
}

func TestOversizedBodyIsRefused(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	r := metaRequest(s, metaPurchase)
	r.body = strings.Repeat(" ", 32<<20+1)
	assert.Equal(t, http.StatusRequestEntityTooLarge, r.send(t).status)
	assert.Equal(t, []string{"meta: the body is over 32 MiB"}, s.Problems())
}

func TestFaultsSwitchOverHTTP(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	put := request{method: http.MethodPut, url: s.Manago.URL() + "/_fault", body: "server-error\n"}
	assert.Equal(t, "manago: server-error\n", put.send(t).body)

	put.body = "slow"
	got := put.send(t)
	assert.Equal(t, http.StatusBadRequest, got.status)
	assert.Contains(t, got.body, `unknown fault "slow": want one of healthy, hang, `)
	assert.Equal(t, sandbox.ServerError, s.Manago.Fault())
	assert.Zero(t, s.Manago.Stats())
}

func TestLogKeepsTheNewestAndObserversSeeAll(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{Keep: 3})
	clicks := s.ProjectAgora.Clicks
	var seen atomic.Int64
	clicks.Observe(func(string) { seen.Add(1) })
	var sent []string
	for i := range 10 {
		sent = append(sent, fmt.Sprint("display_", i))
		agoraRequest(s, http.MethodGet, "/resource/second-c/"+sent[i], "").send(t)
		require.Equal(t, sent[max(0, i-2):], clicks.All())
	}

	assert.Equal(t, sent[7:], clicks.Drain())
	assert.Empty(t, clicks.All())
	assert.Equal(t, 10, clicks.Total())
	assert.Equal(t, int64(10), seen.Load())
}

func TestWaitSaysHowManyArrived(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{Keep: 3})
	metaRequest(s, metaPurchase).send(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()

	events, err := s.Meta.Events.Wait(ctx, 2)
	require.EqualError(t, err, "sandbox: 1 of 2 event records arrived: context deadline exceeded")
	assert.Len(t, events, 1)
	_, err = s.Meta.Events.Wait(t.Context(), 4)
	assert.ErrorContains(t, err, "Config.Keep is 3")
}

func TestOnRecordGetsEveryRecordWithoutCredentials(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	records := make(map[string]string)
	s := start(t, sandbox.Config{OnRecord: func(vendor, kind string, record json.RawMessage) {
		mu.Lock()
		defer mu.Unlock()
		records[vendor+" "+kind] = string(record)
	}})
	for _, r := range goodRequests(s) {
		r.send(t)
	}

	mu.Lock()
	defer mu.Unlock()
	assert.Len(t, records, 5)
	assert.JSONEq(t, metaPurchase, records["meta event"])
	assert.JSONEq(t, `{"idsite":"1","rec":"1","cip":"203.0.113.7","action_name":"A-1009"}`, records["matomo entry"])
	assert.JSONEq(t, "{"+managoPurchase+"}", records["manago event"])
	assert.JSONEq(t, agoraOrders, `{"orders":[`+records["project_agora order"]+`]}`)
	assert.JSONEq(t, `{"user_id":"5021","item_id":"A-1009"}`, records["advisable_ai interaction"])
}

func TestStartRefusesBadSettings(t *testing.T) {
	t.Parallel()
	for want, cfg := range map[string]sandbox.Config{
		"not a loopback address":    {Addr: ":0"},
		"missing port":              {Addr: "127.0.0.1"},
		"Keep must not be negative": {Keep: -1},
	} {
		_, err := sandbox.Start(cfg)
		assert.ErrorContains(t, err, want)
	}
}
