package wire

import (
	"bytes"
	"net/http"
	"strings"

	"github.com/postlude-dev/postlude/runner"
)

// NotPage is the check on a successful answer whose form is not known. It
// returns [runner.Unsure] for a web page, which comes from a proxy or a holding
// site rather than an API, and nil for anything else.
func (r *Response) NotPage() error {
	if strings.HasPrefix(r.Header.Get("Content-Type"), "text/html") && bytes.HasPrefix(bytes.TrimSpace(r.Body), []byte("<")) {
		return runner.Unsure(r.Describe("the answer is a web page", ""))
	}
	return nil
}

// NoSuchPath reports whether the status denies this one operation, which says
// nothing of the vendor's health where the path was a guess.
func (r *Response) NoSuchPath() bool {
	return r.Status == http.StatusNotFound || r.Status == http.StatusMethodNotAllowed || r.Status == http.StatusGone
}
