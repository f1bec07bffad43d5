package destination_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func TestRequestsThatAClosingHTTP2ConnectionLeftUnprocessedAreSentAgain(t *testing.T) {
	t.Parallel()
	var processed atomic.Int64
	vendor := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { processed.Add(1) }))
	defer vendor.Close()
	nginx := testserver.NginxHTTP2(t, "keepalive_requests 50; location / { proxy_pass "+vendor.URL+"; }")
	proxy := testserver.Proxy(t, strings.TrimPrefix(nginx, "http://"))
	proxy.SetDelay(5 * time.Millisecond)
	proxy.PassHalfClose()
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	client := destination.NewHTTPClient(transport)

	var calls errgroup.Group
	calls.SetLimit(8)
	for i := range 400 {
		calls.Go(func() error {
			request := destination.Request{Method: http.MethodGet, URL: "http://" + proxy.Addr}
			if i%2 == 0 {
				request.Method, request.Body = http.MethodPost, []byte("{}")
			}
			_, err := client.Do(t.Context(), request)
			return err
		})
	}
	require.NoError(t, calls.Wait())
	assert.Equal(t, int64(400), processed.Load())
}

func TestAnIdleConnectionThatClosesAsItIsUsedDoesNotCountAgainstTheBreaker(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	vendor := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		if requests.Add(1) > 1 {
			panic(http.ErrAbortHandler)
		}
	}))
	defer vendor.Close()
	client := destination.NewHTTPClient(nil)
	defer client.Close()
	registry, err := breaker.NewRegistry(breaker.Config{})
	require.NoError(t, err)
	defer registry.Close()
	b, err := registry.Get("vendor")
	require.NoError(t, err)

	var outcomes []breaker.Outcome
	for range 3 {
		permit, err := b.Allow(t.Context())
		require.NoError(t, err)
		_, err = client.Do(t.Context(), destination.Request{URL: vendor.URL, Body: []byte("{}")})
		outcomes = append(outcomes, permit.Done(err))
	}
	assert.Equal(t, []breaker.Outcome{breaker.Success, breaker.Neutral, breaker.Failure}, outcomes, "a new connection that breaks does count")
}

func TestAProxyThatRefusesIsNamedAsTheCause(t *testing.T) {
	t.Parallel()
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) }))
	defer proxy.Close()
	address, err := url.Parse(proxy.URL)
	require.NoError(t, err)
	client := destination.NewHTTPClient(nil)
	defer client.Close()
	destination.UseProxy(client, address)
	_, err = client.Do(t.Context(), destination.Request{URL: "https://" + address.Host})
	require.ErrorContains(t, err, "the proxy in HTTPS_PROXY or HTTP_PROXY failed or refused")
	assert.ErrorContains(t, err, "403")
}
