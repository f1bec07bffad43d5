package destination

import (
	"errors"
	"net"
	"net/http"

	"github.com/postlude-dev/postlude/runner"
)

// Verdict turns the result of [http.Client.Do] into the error that a service's
// Send returns, and closes the body:
//
//	return destination.Verdict(client.Do(req))
//
// A status is judged as by [Response.Err]. A call that could not connect is
// [runner.Failed], and any other without an answer is [runner.Unsure]. The error
// leaves out the URL and the body, which may contain secrets.
func Verdict(res *http.Response, err error) error {
	var c HTTPClient
	switch {
	case err != nil && isConnectError(err):
		return runner.Failed(c.scrubbed(Request{}, whyNotSent(err), err))
	case err != nil:
		return runner.Unsure(c.scrubbed(Request{}, "sent, but no answer", err))
	}
	defer res.Body.Close()
	discard(res.Body)
	return (&Response{Status: res.StatusCode, Header: res.Header}).Err("")
}

// isConnectError reports whether err says that no connection was made.
func isConnectError(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && (op.Op == "dial" || op.Op == "proxyconnect")
}
