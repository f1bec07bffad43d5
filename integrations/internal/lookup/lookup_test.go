package lookup_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

const timeout = 500 * time.Millisecond

// vendor answers without a network, so that the tests can run on a fake clock.
type vendor struct {
	*lookup.Caller
	runner  *runner.Runner
	breaker *breaker.Breaker

	status int
	body   string
	delay  time.Duration
	calls  atomic.Int64
}

func (v *vendor) RoundTrip(r *http.Request) (*http.Response, error) {
	v.calls.Add(1)
	select {
	case <-time.After(v.delay):
		return &http.Response{StatusCode: v.status, Body: io.NopCloser(strings.NewReader(v.body))}, nil
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
}

func newVendor(t *testing.T, rate float64) *vendor {
	t.Helper()
	quiet := slog.New(slog.DiscardHandler)
	breakers, err := breaker.NewRegistry(breaker.Config{Logger: quiet})
	require.NoError(t, err)
	v := &vendor{status: http.StatusOK, body: `["411",87]`}
	v.breaker, err = breakers.Get("vendor")
	require.NoError(t, err)
	v.runner, err = runner.New(runner.Config{Breakers: breakers, Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(v.runner.Shutdown(context.Background()), breakers.Close())) })
	lane, err := runner.Register(v.runner, runner.Service[int]{
		Name: "vendor", RatePerSecond: rate, Send: func(context.Context, []int) error { return nil },
	})
	require.NoError(t, err)
	v.Caller = lookup.New(lookup.Config{Name: "vendor", Do: lane.Do, HTTP: destination.NewHTTPClient(v), Timeout: timeout})
	return v
}

type answer = integrations.Answer[[]string]

func question(subject string, cached bool) lookup.Question[[]string] {
	return lookup.Question[[]string]{
		Cached: cached, Subject: subject,
		Request: func() (destination.Request, error) { return destination.Request{URL: "http://vendor.invalid/ids"}, nil },
		Read: func(resp *destination.Response) ([]string, error) {
			if err := resp.Err(""); err != nil {
				return nil, err
			}
			ids, err := destination.Decode[[]lookup.ID](resp)
			return lookup.Strings(ids), err
		},
	}
}

func TestHungVendorCostsOneTimeoutEachUntilTheBreakerOpens(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 0)
		v.delay = time.Hour
		start := time.Now()
		for range 3 {
			require.ErrorIs(t, lookup.Ask(t.Context(), v.Caller, question("", false)).Err, context.DeadlineExceeded)
		}
		got := lookup.Ask(t.Context(), v.Caller, question("", false))
		require.ErrorIs(t, got.Err, breaker.ErrOpen)
		assert.Equal(t, answer{Err: got.Err}, got)
		assert.Equal(t, 3*timeout, time.Since(start))
		assert.EqualValues(t, 3, v.calls.Load())

		v.delay = 0
		time.Sleep(31 * time.Second)
		assert.Equal(t, answer{Value: []string{"411", "87"}}, lookup.Ask(t.Context(), v.Caller, question("", false)))
		assert.Equal(t, breaker.Closed, v.breaker.Status().State)
	})
}

func TestOutageServesTheLastGoodAnswerWithItsCause(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 0)
		ask := func(subject string) answer { return lookup.Ask(t.Context(), v.Caller, question(subject, true)) }
		ask("a").Value[0] = "changed by the page"
		lookup.Ask(t.Context(), v.Caller, question("ad", false))

		v.status = http.StatusInternalServerError
		got := ask("a")
		require.EqualError(t, got.Err, "vendor: HTTP 500: server error")
		assert.Equal(t, answer{Value: []string{"411", "87"}, Stale: true, Err: got.Err}, got)
		assert.Empty(t, ask("b").Value, "another subject")
		assert.Empty(t, lookup.Ask(t.Context(), v.Caller, question("ad", false)).Value, "not cached")

		got = ask("a")
		require.ErrorIs(t, got.Err, breaker.ErrOpen)
		assert.Equal(t, answer{Value: []string{"411", "87"}, Stale: true, Err: got.Err}, got)

		time.Sleep(24 * time.Hour)
		assert.False(t, ask("a").Stale, "too old")
	})
}

func TestLargeAnswerIsNotKept(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 0)
		v.body = `["` + strings.Repeat("x", 5000) + `"]`
		assert.Len(t, lookup.Ask(t.Context(), v.Caller, question("a", true)).Value, 1)
		v.status = http.StatusInternalServerError
		got := lookup.Ask(t.Context(), v.Caller, question("a", true))
		require.Error(t, got.Err)
		assert.Equal(t, answer{Err: got.Err}, got)
	})
}

func TestVendorIsNotBlamedForOthersFaults(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 0)
		v.delay = time.Hour
		short, cancel := context.WithTimeout(t.Context(), timeout/10)
		defer cancel()
		require.ErrorIs(t, lookup.Ask(short, v.Caller, question("", false)).Err, context.DeadlineExceeded)

		left, leave := context.WithCancel(t.Context())
		time.AfterFunc(timeout*9/10, leave)
		require.ErrorIs(t, lookup.Ask(left, v.Caller, question("", false)).Err, context.Canceled)

		v.delay, v.status = 0, http.StatusNotFound
		require.ErrorContains(t, lookup.Ask(t.Context(), v.Caller, question("", false)).Err, "404")
		assert.Zero(t, v.breaker.Status().Failures)
	})
}

func TestWaitForTheRateLimitIsNotTheVendorsTime(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 2.5)
		for v.calls.Load() < 10 { // spends any burst
			require.NoError(t, lookup.Ask(t.Context(), v.Caller, question("", false)).Err)
		}
		v.delay = timeout / 2
		start := time.Now()
		require.ErrorIs(t, lookup.Ask(t.Context(), v.Caller, question("", false)).Err, context.DeadlineExceeded)
		assert.Equal(t, timeout, time.Since(start))
		assert.Zero(t, v.breaker.Status().Failures)
	})
}

func TestStartRunsBesideThePage(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 0)
		v.delay = 300 * time.Millisecond
		start := time.Now()
		wait := lookup.Start(t.Context(), v.Caller, question("", false))
		time.Sleep(200 * time.Millisecond)
		assert.Equal(t, []string{"411", "87"}, wait().Value)
		assert.Equal(t, []string{"411", "87"}, wait().Value)
		assert.Equal(t, v.delay, time.Since(start))

		// The bubble fails if the goroutine of a lookup that nobody awaits stays.
		v.delay = time.Hour
		lookup.Start(t.Context(), v.Caller, question("", false))
		time.Sleep(timeout)
	})
}

func TestNoCallIsMadeWhereNoneIsDue(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newVendor(t, 0)
		q := question("", true)
		assert.Equal(t, answer{Skipped: "off"}, lookup.Ask(t.Context(), nil, q))
		assert.Equal(t, answer{Skipped: "off"}, lookup.Start(t.Context(), nil, q)())
		assert.Equal(t, answer{Skipped: "no_credentials"}, lookup.Ask(t.Context(), lookup.New(lookup.Config{}), q))
		v.runner.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			assert.Equal(t, answer{Skipped: "crawler"}, lookup.Ask(r.Context(), v.Caller, q))
		})).ServeHTTP(nil, vendortest.CrawlerRequest())

		q.Request = func() (destination.Request, error) { return destination.Request{}, lookup.Skip("no_user_id") }
		assert.Equal(t, answer{Skipped: "no_user_id"}, lookup.Ask(t.Context(), v.Caller, q))
		q.Request = func() (destination.Request, error) { return destination.Request{}, errors.New("bad input") }
		require.EqualError(t, lookup.Ask(t.Context(), v.Caller, q).Err, "vendor: bad input")
		assert.Zero(t, v.calls.Load())
	})
}

func TestIDsAndNumbersComeInEitherForm(t *testing.T) {
	t.Parallel()
	var ids []lookup.ID
	require.NoError(t, json.Unmarshal([]byte(`["007", 9007199254740993, null, "\u03b1"]`), &ids))
	assert.Equal(t, []string{"007", "9007199254740993", "α"}, lookup.Strings(ids))
	require.Error(t, json.Unmarshal([]byte(`[{}]`), &ids))

	var numbers []lookup.Number
	require.NoError(t, json.Unmarshal([]byte(`["10.8", 2, null]`), &numbers))
	assert.Equal(t, []lookup.Number{10.8, 2, 0}, numbers)
	require.Error(t, json.Unmarshal([]byte(`["NaN"]`), &numbers))
}
