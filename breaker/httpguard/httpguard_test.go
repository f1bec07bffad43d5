package httpguard_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/httpguard"
)

func newRegistry(t *testing.T, s breaker.Settings) *breaker.Registry {
	t.Helper()
	r, err := breaker.NewRegistry(breaker.Config{
		Logger: slog.New(slog.DiscardHandler), MaxBreakers: 3,
		Settings: func(string) (breaker.Settings, error) { return s, nil },
	})
	require.NoError(t, err)
	return r
}

func newBreaker(t *testing.T, s breaker.Settings) *breaker.Breaker {
	t.Helper()
	b, err := newRegistry(t, s).Get("api")
	require.NoError(t, err)
	return b
}

// serve starts a server that answers /CODE with that status, and hangs on /hang.
func serve(t *testing.T) (url string, requests *atomic.Int64) {
	t.Helper()
	requests = new(atomic.Int64)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		code, err := strconv.Atoi(r.URL.Path[1:])
		if err != nil {
			<-r.Context().Done()
			return
		}
		maps.Copy(w.Header(), r.URL.Query())
		w.WriteHeader(code)
		fmt.Fprint(w, "body")
	}))
	t.Cleanup(server.Close)
	return server.URL, requests
}

func get(transport http.RoundTripper, url string) (string, error) {
	resp, err := (&http.Client{Transport: transport}).Get(url)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprint(resp.StatusCode, " ", string(body)), err
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// answerOK never touches the network.
var answerOK = transportFunc(func(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
})

func TestResponsesPassUnchangedAndCountByStatus(t *testing.T) {
	url, _ := serve(t)
	for _, c := range []struct {
		listed []int
		code   int
		want   breaker.State
	}{
		{nil, 200, breaker.Closed}, {nil, 404, breaker.Closed}, {nil, 429, breaker.Open}, {nil, 502, breaker.Open},
		{[]int{401}, 401, breaker.Open}, {[]int{401}, 500, breaker.Closed},
	} {
		b := newBreaker(t, breaker.Settings{Threshold: 1, FailureStatusCodes: c.listed})
		got, err := get(httpguard.New(b, httpguard.Config{}), fmt.Sprint(url, "/", c.code))
		require.NoError(t, err)
		assert.Equal(t, fmt.Sprint(c.code, " body"), got)
		assert.Equal(t, c.want, b.Status().State, c)
	}
}

type closeRecorder struct {
	io.Reader
	closed bool
}

func (c *closeRecorder) Close() error {
	c.closed = true
	return nil
}

func TestAnOpenBreakerSendsNothingAndSpendsNoToken(t *testing.T) {
	url, requests := serve(t)
	limiter := rate.NewLimiter(rate.Every(1000*time.Hour), 5)
	transport := httpguard.New(newBreaker(t, breaker.Settings{Threshold: 1, Cooldown: time.Hour}), httpguard.Config{Limiter: limiter})
	_, err := get(transport, url+"/500")
	require.NoError(t, err)

	body := &closeRecorder{Reader: strings.NewReader("data")}
	_, err = (&http.Client{Transport: transport}).Post(url+"/200", "text/plain", body) //nolint:bodyclose // there is no response
	require.ErrorIs(t, err, breaker.ErrOpen)
	assert.True(t, body.closed)
	assert.Equal(t, int64(1), requests.Load())
	assert.InDelta(t, 4, limiter.Tokens(), 0.01)
}

func TestOurOwnRateLimitIsNeitherAFailureNorASlowCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBreaker(t, breaker.Settings{Threshold: 1, SlowCall: time.Second})
		transport := httpguard.New(b, httpguard.Config{Base: answerOK, Limiter: rate.NewLimiter(rate.Every(time.Minute), 1)})
		for range 2 {
			_, err := get(transport, "http://api.test")
			require.NoError(t, err)
		}
		_, err := (&http.Client{Transport: transport, Timeout: time.Second}).Get("http://api.test") //nolint:bodyclose // there is no response
		require.ErrorContains(t, err, "rate limit")
		assert.Equal(t, breaker.Closed, b.Status().State)
	})
}

func TestATimeoutFailsButACancelledCallerDoesNot(t *testing.T) {
	url, requests := serve(t)
	b := newBreaker(t, breaker.Settings{Threshold: 100})
	client := &http.Client{Transport: httpguard.New(b, httpguard.Config{})}

	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer cancel()
		assert.Eventually(t, func() bool { return requests.Load() == 1 }, time.Minute, time.Millisecond)
	}()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url+"/hang", nil)
	require.NoError(t, err)
	_, err = client.Do(req) //nolint:bodyclose // there is no response
	require.ErrorIs(t, err, context.Canceled)
	assert.Zero(t, b.Status().Failures)

	client.Timeout = time.Second
	_, err = client.Get(url + "/hang") //nolint:bodyclose // there is no response
	require.Error(t, err)
	assert.Equal(t, 1, b.Status().Failures)
}

func TestRetryAfterOpensTheBreakerUntilThen(t *testing.T) {
	url, _ := serve(t)
	for path, want := range map[string]time.Duration{
		"/429?Retry-After=120":             2 * time.Minute,
		"/429?Retry-After=999999999999999": 5 * time.Minute,
		"/503?Retry-After=Mon,+21+Dec+2020+10:01:30+GMT&Date=Mon,+21+Dec+2020+10:00:00+GMT": 90 * time.Second,
		"/429?Retry-After=soon": 0,
		"/404?Retry-After=120":  0,
	} {
		b := newBreaker(t, breaker.Settings{})
		_, err := get(httpguard.New(b, httpguard.Config{}), url+path)
		require.NoError(t, err)
		if want == 0 {
			assert.Equal(t, breaker.Closed, b.Status().State, path)
		} else {
			assert.Equal(t, want, b.Status().Cooldown, path)
		}
	}
}

func TestPerHostKeepsHostsApart(t *testing.T) {
	failing, _ := serve(t)
	healthy, _ := serve(t)
	transport := httpguard.PerHost(newRegistry(t, breaker.Settings{Threshold: 1, Cooldown: time.Hour}), httpguard.Config{})
	_, err := get(transport, failing+"/500")
	require.NoError(t, err)
	_, err = get(transport, failing+"/200")
	require.ErrorIs(t, err, breaker.ErrOpen)
	_, err = get(transport, healthy+"/200")
	require.NoError(t, err)
}

func TestPerHostNames(t *testing.T) {
	r := newRegistry(t, breaker.Settings{})
	transport := httpguard.PerHost(r, httpguard.Config{Base: answerOK})
	long := strings.Repeat("a.", 60) + "test"
	for _, url := range []string{"https://API.test:443/a", "http://api.test", "http://api.test:443", "http://" + long} {
		_, err := get(transport, url)
		require.NoError(t, err)
	}
	statuses, err := r.Statuses(t.Context())
	require.NoError(t, err)
	for _, name := range []string{"api.test", "api.test:443", long[24:]} {
		assert.Contains(t, statuses, name)
	}
	_, err = get(transport, "http://one-too-many.test")
	require.ErrorContains(t, err, "MaxBreakers")
}

func TestAPanickingTransportIsAFailure(t *testing.T) {
	b := newBreaker(t, breaker.Settings{})
	transport := httpguard.New(b, httpguard.Config{Base: transportFunc(func(*http.Request) (*http.Response, error) { panic("boom") })})
	assert.PanicsWithValue(t, "boom", func() { _, _ = get(transport, "http://api.test") })
	assert.Equal(t, 1, b.Status().Failures)
}

func TestWriteOpenAnswers503WithRetryAfter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for want, retryAt := range map[string]time.Time{
			"28": time.Now().Add(27500 * time.Millisecond), "1": time.Now().Add(-time.Second), "60": {},
		} {
			w := httptest.NewRecorder()
			require.True(t, httpguard.WriteOpen(w, fmt.Errorf("charge: %w", &breaker.OpenError{Name: "db.internal", RetryAt: retryAt})))
			assert.Equal(t, http.StatusServiceUnavailable, w.Code)
			assert.Equal(t, want, w.Header().Get("Retry-After"))
			assert.Contains(t, w.Body.String(), `"code":"CIRCUIT-OPEN"`)
			assert.NotContains(t, w.Body.String(), "db.internal")
		}
		w := httptest.NewRecorder()
		assert.False(t, httpguard.WriteOpen(w, io.EOF))
		assert.Empty(t, w.Header())
	})
}

func TestHostsLeaveRoomForTheProgramsOwnBreakers(t *testing.T) {
	r := newRegistry(t, breaker.Settings{})
	transport := httpguard.PerHost(r, httpguard.Config{Base: answerOK})
	for i := range 4 {
		_, err := get(transport, "http://"+strconv.Itoa(i)+".test")
		assert.Equal(t, i < 3, err == nil, "host %d: %v", i, err)
	}
	for _, name := range []string{"payment", "search", "mail"} {
		_, err := r.Get(name)
		assert.NoError(t, err)
	}
}
