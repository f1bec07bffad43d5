package destination

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// maxResends bounds how often one call sends a request that the server did not process.
const maxResends = 8

// unprocessed lists what net/http says, in errors that it does not export, of a
// request that the server has not acted on. RFC 9113, section 8.7, covers the first two.
var unprocessed = []string{
	"graceful shutdown GOAWAY", // the stream is past the last one that the server will process
	"REFUSED_STREAM",
	"client conn not usable", // the connection was closing before the stream began
	"server closed idle connection",
	// net/http wants to resend a body that it cannot rewind only if nothing of the request was processed.
	"cannot rewind body after connection loss",
}

// roundTrip returns the response, or the runner's answer for a call that got none.
func (c *HTTPClient) roundTrip(ctx context.Context, r Request) (*http.Response, error) {
	for resends := 0; ; resends++ {
		var p progress
		req, err := r.build(httptrace.WithClientTrace(ctx, p.trace()))
		if err != nil {
			return nil, runner.Failed(c.scrubbed(r, "not sent", err))
		}
		res, err := c.transport.RoundTrip(req)
		if err == nil {
			return res, nil
		}
		refused := slices.ContainsFunc(unprocessed, func(text string) bool { return strings.Contains(err.Error(), text) })
		switch {
		case refused && resends < maxResends && ctx.Err() == nil:
		case refused || p.neverSent(err):
			return nil, runner.Failed(c.scrubbed(r, whyNotSent(err), err))
		case p.wasIdle.Load() && !p.answered.Load() && ctx.Err() == nil:
			// The server may have closed the connection just as we used it, along with
			// the other idle ones. If it is down, the next connection will show that.
			c.Close()
			return nil, breaker.Mark(runner.Unsure(c.scrubbed(r, "sent, but no answer", err)), breaker.Neutral)
		default:
			return nil, runner.Unsure(c.scrubbed(r, "sent, but no answer", err))
		}
	}
}

// progress records how far a request got. Having a connection counts as having
// sent: the write runs on another goroutine and may outlast RoundTrip.
type progress struct{ connecting, connected, wasIdle, answered atomic.Bool }

func (p *progress) trace() *httptrace.ClientTrace {
	return &httptrace.ClientTrace{
		GetConn: func(string) { p.connecting.Store(true) },
		GotConn: func(info httptrace.GotConnInfo) {
			p.connected.Store(true)
			p.wasIdle.Store(info.Reused && info.WasIdle)
		},
		GotFirstResponseByte: func() { p.answered.Store(true) },
	}
}

func (p *progress) neverSent(err error) bool {
	if p.connected.Load() {
		return false
	}
	// A caller's transport may report no progress; only its error tells then.
	return p.connecting.Load() || isConnectError(err)
}

func refusedByProxy(_ context.Context, _ *url.URL, _ *http.Request, res *http.Response) error {
	if res.StatusCode == http.StatusOK {
		return nil
	}
	return &net.OpError{Op: "proxyconnect", Net: "tcp", Err: fmt.Errorf("HTTP %d %s", res.StatusCode, http.StatusText(res.StatusCode))}
}

func whyNotSent(err error) string {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "proxyconnect" {
		return "not sent: the proxy in HTTPS_PROXY or HTTP_PROXY failed or refused"
	}
	return "not sent"
}
