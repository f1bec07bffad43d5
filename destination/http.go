package destination

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

const (
	// maxAnswerBytes caps the body of an answer, after decompression.
	maxAnswerBytes = 4 << 20
	// maxHeaderBytes caps the headers of an answer.
	maxHeaderBytes = 64 << 10
	// maxIdleConns is above any lane's usual concurrency, and leaves room for
	// the lookups of a busy shop.
	maxIdleConns = 128
	// idleTimeout is below the 60 s after which load balancers commonly hang up.
	idleTimeout = 50 * time.Second

	userAgent = "Postlude"
)

var errAnswerTooLarge = fmt.Errorf("larger than %d MiB", maxAnswerBytes>>20)

// HTTPClient calls one vendor over kept-alive connections. It follows no redirect,
// keeps no cookie and has no timeout but the context's. It is safe for
// concurrent use.
type HTTPClient struct {
	transport http.RoundTripper
	own       *http.Transport // nil if the transport is the caller's
	secrets   atomic.Pointer[secrets]
}

// NewHTTPClient returns a client on transport, or on a pool of its own if that is
// nil. The secrets are removed from every error.
func NewHTTPClient(transport http.RoundTripper, secrets ...string) *HTTPClient {
	c := &HTTPClient{transport: transport}
	c.SetSecrets(secrets...)
	if transport == nil {
		c.own = &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			DialContext:            (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
			TLSHandshakeTimeout:    10 * time.Second,
			ForceAttemptHTTP2:      true,
			MaxIdleConnsPerHost:    maxIdleConns,
			IdleConnTimeout:        idleTimeout,
			OnProxyConnectResponse: refusedByProxy,
			MaxResponseHeaderBytes: maxHeaderBytes,
			// Without pings, a dead HTTP/2 connection would take every probe
			// until the kernel gave up on it.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 15 * time.Second, PingTimeout: 5 * time.Second},
		}
		c.transport = c.own
	}
	return c
}

// Close closes the idle connections of the client's own pool. It does nothing
// on a nil client.
func (c *HTTPClient) Close() {
	if c != nil && c.own != nil {
		c.own.CloseIdleConnections()
	}
}

// Request is one call to a vendor.
type Request struct {
	// Method defaults to POST.
	Method string
	URL    string
	// Header adds to, or replaces, the defaults: JSON for Accept and, given a
	// body, for Content-Type. It is only read, so calls may share it.
	Header http.Header
	// Body must not be changed afterwards, even once Do has returned.
	Body []byte
	// Repeatable lets net/http send the request again by itself when a
	// kept-alive connection breaks. Set it on lookups. Any other request, a
	// GET too, is sent again only if the server cannot have processed it.
	Repeatable bool
	// IgnoreBody discards the answer's body, so that a 2xx stands even if its body
	// is slow, broken or too large.
	IgnoreBody bool
}

// Do makes the call. It returns a response whatever the status: see
// [Response.Err]. Otherwise the error is [runner.Failed] if the request never
// left, or [runner.Unsure] if the vendor may have acted on it.
func (c *HTTPClient) Do(ctx context.Context, r Request) (*Response, error) {
	if err := ctx.Err(); err != nil {
		return nil, runner.Failed(fmt.Errorf("not sent: %w", err))
	}
	res, err := c.roundTrip(ctx, r)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()

	resp := &Response{Status: res.StatusCode, Header: res.Header, client: c, request: r}
	if r.IgnoreBody {
		discard(res.Body)
		return resp, nil
	}
	resp.Body, err = readCapped(res.Body)
	// A refusal is judged by its status, even if its body is unreadable.
	if err != nil && resp.OK() {
		return nil, runner.Unsure(c.scrubbed(r, "sent, but the answer is unreadable", err))
	}
	return resp, nil
}

func (r Request) build(ctx context.Context) (*http.Request, error) {
	method := r.Method
	if method == "" {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, r.URL, bytes.NewReader(r.Body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", userAgent)
	req.Header.Set("Accept", "application/json")
	if len(r.Body) > 0 {
		req.Header.Set("Content-Type", "application/json")
	}
	for name, values := range r.Header {
		req.Header[http.CanonicalHeaderKey(name)] = values
	}

	switch {
	case r.Repeatable:
		// net/http's mark for a request it may replay. A nil value is not sent.
		req.Header["Idempotency-Key"] = nil
	case len(r.Body) == 0:
		// net/http replays a GET unless it has a body that cannot be rewound.
		// An empty one puts nothing on the wire.
		req.Body, req.GetBody = io.NopCloser(bytes.NewReader(nil)), nil
	default:
		// HTTP/2 replays even a POST after a protocol error, if it can rewind.
		req.GetBody = nil
	}
	return req, nil
}

func readCapped(body io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(body, maxAnswerBytes+1))
	if len(data) > maxAnswerBytes {
		return nil, errAnswerTooLarge
	}
	return data, err
}

// discard reads a body, so that the server can finish and the connection is reused.
func discard(body io.Reader) { _, _ = io.CopyN(io.Discard, body, maxAnswerBytes) }
