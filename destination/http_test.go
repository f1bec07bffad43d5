package destination_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func newClient(t *testing.T, secrets ...string) *destination.HTTPClient {
	t.Helper()
	c := destination.NewHTTPClient(nil, secrets...)
	t.Cleanup(c.Close)
	return c
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func assertVerdict(t *testing.T, want vendortest.Verdict, answer error) {
	t.Helper()
	got, _ := vendortest.VerdictOf(t, answer)
	assert.Equal(t, want, got, "answer: %v", answer)
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestRequestsArriveAsGiven(t *testing.T) {
	t.Parallel()
	type seen struct {
		method, body string
		length       int64
		header       http.Header
	}
	requests := make(chan seen, 1)
	url := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		requests <- seen{r.Method, string(body), r.ContentLength, r.Header}
	})
	c := newClient(t)

	_, err := c.Do(t.Context(), destination.Request{URL: url, Body: []byte(`{}`), Header: http.Header{"app_id": {"7"}}, Repeatable: true})
	require.NoError(t, err)
	assert.Equal(t, seen{"POST", "{}", 2, http.Header{
		"Accept": {"application/json"}, "Accept-Encoding": {"gzip"}, "App_id": {"7"},
		"Content-Length": {"2"}, "Content-Type": {"application/json"}, "User-Agent": {"Postlude"},
	}}, <-requests)

	_, err = c.Do(t.Context(), destination.Request{Method: http.MethodGet, URL: url})
	require.NoError(t, err)
	assert.Equal(t, seen{"GET", "", 0, http.Header{
		"Accept": {"application/json"}, "Accept-Encoding": {"gzip"}, "User-Agent": {"Postlude"},
	}}, <-requests)
}

func TestConnectionIsKeptAliveAcrossRefusals(t *testing.T) {
	t.Parallel()
	url := serve(t, func(w http.ResponseWriter, r *http.Request) { http.Error(w, r.RemoteAddr, http.StatusBadRequest) })
	c := newClient(t)
	peers := map[string]bool{}
	const calls = 20
	for range calls {
		resp, err := c.Do(t.Context(), destination.Request{URL: url, Body: []byte(`{}`)})
		require.NoError(t, err)
		peers[string(resp.Body)] = true
	}
	// On a loaded machine net/http may give up on a connection now and then.
	assert.Less(t, len(peers), calls/2)
}

func TestOnlyARepeatableRequestIsReplayed(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		request destination.Request
		arrives int32
	}{
		"POST":            {destination.Request{Body: []byte(`{}`)}, 1},
		"GET":             {destination.Request{Method: http.MethodGet}, 1},
		"repeatable POST": {destination.Request{Body: []byte(`{}`), Repeatable: true}, 2},
		"repeatable GET":  {destination.Request{Method: http.MethodGet, Repeatable: true}, 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// net/http replays only on a connection that was used before, so the
			// server breaks the first that comes back.
			var peers sync.Map
			var arrived atomic.Int32 // from the break on
			tc.request.URL = serve(t, func(_ http.ResponseWriter, r *http.Request) {
				_, _ = io.Copy(io.Discard, r.Body)
				_, reused := peers.LoadOrStore(r.RemoteAddr, true)
				if (reused || arrived.Load() > 0) && arrived.Add(1) == 1 {
					panic(http.ErrAbortHandler)
				}
			})
			c := newClient(t)
			var err error
			for i := 0; i < 100 && arrived.Load() == 0; i++ {
				_, err = c.Do(t.Context(), tc.request)
			}
			assert.Equal(t, tc.arrives, arrived.Load())
			if tc.request.Repeatable {
				assert.NoError(t, err)
			} else {
				assertVerdict(t, vendortest.Unsure, err)
			}
		})
	}
}

func TestRequestsWorkOverHTTP2(t *testing.T) {
	t.Parallel()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = io.WriteString(w, r.Proto+" "+r.Method+" "+string(body))
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	c := destination.NewHTTPClient(server.Client().Transport)
	for want, request := range map[string]destination.Request{
		"HTTP/2.0 GET ":    {Method: http.MethodGet, URL: server.URL},
		"HTTP/2.0 POST {}": {URL: server.URL, Body: []byte(`{}`)},
	} {
		resp, err := c.Do(t.Context(), request)
		require.NoError(t, err)
		assert.Equal(t, want, string(resp.Body))
	}
}

func TestNeverSentIsAFailure(t *testing.T) {
	t.Parallel()
	refused := &net.OpError{Op: "dial", Err: errors.New("connection refused")}
	untrusted := httptest.NewUnstartedServer(http.NotFoundHandler())
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	t.Cleanup(untrusted.Close)

	for name, transport := range map[string]http.RoundTripper{
		"the certificate is not trusted": nil,
		"the dial fails": &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
			return nil, errors.New("no route")
		}},
		"a silent transport reports a failed dial": transportFunc(func(*http.Request) (*http.Response, error) { return nil, refused }),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, err := destination.NewHTTPClient(transport).Do(t.Context(), destination.Request{URL: untrusted.URL, Body: []byte(`{}`)})
			require.ErrorContains(t, err, "not sent")
			assertVerdict(t, vendortest.Failed, err)
		})
	}

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := newClient(t).Do(ctx, destination.Request{URL: untrusted.URL})
	require.ErrorIs(t, err, context.Canceled)
	assertVerdict(t, vendortest.Failed, err)
}

func TestSentWithoutAnAnswerIsUnsure(t *testing.T) {
	t.Parallel()
	t.Run("the context ends first", func(t *testing.T) {
		t.Parallel()
		ctx, cancel := context.WithCancel(t.Context())
		url := serve(t, func(_ http.ResponseWriter, r *http.Request) {
			cancel()
			<-r.Context().Done()
		})
		_, err := newClient(t).Do(ctx, destination.Request{Method: http.MethodGet, URL: url})
		require.ErrorIs(t, err, context.Canceled)
		assertVerdict(t, vendortest.Unsure, err)
	})
	t.Run("the answer breaks off", func(t *testing.T) {
		t.Parallel()
		url := vendortest.Answering(t, http.StatusOK, "{", "Content-Length", "100")
		_, err := newClient(t).Do(t.Context(), destination.Request{URL: url})
		assertVerdict(t, vendortest.Unsure, err)
	})
	t.Run("a silent transport fails", func(t *testing.T) {
		t.Parallel()
		c := destination.NewHTTPClient(transportFunc(func(*http.Request) (*http.Response, error) { return nil, io.EOF }))
		_, err := c.Do(t.Context(), destination.Request{URL: "http://127.0.0.1"})
		assertVerdict(t, vendortest.Unsure, err)
	})
}

func TestAnswerIsCappedAfterDecompression(t *testing.T) {
	t.Parallel()
	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	_, _ = io.WriteString(zip, strings.Repeat(" ", 4<<20+1))
	require.NoError(t, zip.Close())
	c := newClient(t)

	_, err := c.Do(t.Context(), destination.Request{URL: vendortest.Answering(t, http.StatusOK, packed.String(), "Content-Encoding", "gzip")})
	require.ErrorContains(t, err, "larger than 4 MiB")
	assertVerdict(t, vendortest.Unsure, err)

	resp, err := c.Do(t.Context(), destination.Request{URL: vendortest.Answering(t, http.StatusUnauthorized, packed.String(), "Content-Encoding", "gzip")})
	require.NoError(t, err)
	assert.EqualError(t, resp.Err(""), "HTTP 401: credentials refused")
}

func TestRedirectIsNotFollowed(t *testing.T) {
	t.Parallel()
	elsewhere := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("the redirect was followed") })
	url := vendortest.Answering(t, http.StatusTemporaryRedirect, "", "Location", elsewhere)
	resp, err := newClient(t).Do(t.Context(), destination.Request{URL: url, Body: []byte(`{"token":"t"}`)})
	require.NoError(t, err)
	assert.ErrorContains(t, resp.Err(""), "redirect not followed")
}
