package vendortest

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
)

// Recorder is a server that keeps its requests, for tests of the exact bytes
// that a client sends and of answers that no fake gives.
type Recorder struct {
	URL string

	mu       sync.Mutex
	status   int
	body     string
	requests []Request
}

// Request is a request that a [Recorder] got.
type Request struct {
	// Line is the method and the URI as sent: "GET /a%2Fb?c=d".
	Line   string
	Header http.Header
	Body   string
}

// Record starts a recorder that answers 200 with body, and stops with the test.
func Record(tb testing.TB, body string) *Recorder {
	tb.Helper()
	r := &Recorder{status: http.StatusOK, body: body}
	server := httptest.NewServer(http.HandlerFunc(r.serve))
	tb.Cleanup(server.Close)
	r.URL = server.URL
	return r
}

func (r *Recorder) serve(w http.ResponseWriter, req *http.Request) {
	sent, _ := io.ReadAll(req.Body)
	r.mu.Lock()
	r.requests = append(r.requests, Request{req.Method + " " + req.RequestURI, req.Header, string(sent)})
	status, body := r.status, r.body
	r.mu.Unlock()
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body)
}

// Answer sets the answer to later requests.
func (r *Recorder) Answer(status int, body string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.status, r.body = status, body
}

// Requests returns the requests so far, oldest first.
func (r *Recorder) Requests() []Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests)
}
