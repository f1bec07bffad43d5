package vendortest

import (
	"net/http"
	"net/http/httptest"
)

// InMemory is a transport that calls a handler with no network between, for tests in
// package testing/synctest. The handler goes on if the caller gives up.
type InMemory http.HandlerFunc

// RoundTrip implements [http.RoundTripper].
func (serve InMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	answer, done := httptest.NewRecorder(), make(chan struct{})
	go func() {
		defer close(done)
		serve(answer, r)
	}()
	select {
	case <-done:
		return answer.Result(), nil
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
}
