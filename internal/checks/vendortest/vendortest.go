// Package vendortest gives the tests of a vendor's client a real runner.
package vendortest

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// Browser is an ordinary user agent.
	Browser = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"
	// AwkwardText must arrive at every vendor unchanged.
	AwkwardText = "Mug & \"cup\" 'x' <b>+100%?#=\\\nΚούπα, żółć 😀"
	// Patience is how long a test waits for what should take a moment.
	Patience = time.Minute
)

// BePatient gives every call of a runner [Patience], so that a machine that stalls causes
// no timeout, and so no repeat. The services' other settings stay.
func BePatient(cfg *runner.Config) {
	settings := cfg.Settings
	cfg.Budget = 2 * Patience
	cfg.Settings = func(service string) (s runner.Settings, err error) {
		if settings != nil {
			s, err = settings(service)
		}
		s.Timeout = cmp.Or(s.Timeout, Patience)
		return s, err
	}
}

// Rig is a runner, on its in-memory queue, that serves one service.
type Rig struct {
	Runner  *runner.Runner
	Breaker *breaker.Breaker

	tb      testing.TB
	service string
}

// New starts a rig that stops with the test. Its budget is generous, so that a
// loaded machine causes no timeouts.
func New(tb testing.TB, service string, settings breaker.Settings) *Rig {
	tb.Helper()
	quiet := slog.New(slog.DiscardHandler)
	breakers, err := breaker.NewRegistry(breaker.Config{
		Logger:   quiet,
		Settings: func(string) (breaker.Settings, error) { return settings, nil },
	})
	require.NoError(tb, err)
	b, err := breakers.Get(service)
	require.NoError(tb, err)
	r, err := runner.New(runner.Config{
		Budget: 2 * Patience, Breakers: breakers, Logger: quiet,
		Settings: func(string) (runner.Settings, error) { return runner.Settings{Timeout: Patience}, nil },
	})
	require.NoError(tb, err)
	tb.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		_ = r.Shutdown(ctx) // it counts what a test has left waiting in memory
		assert.NoError(tb, breakers.Close())
	})
	return &Rig{Runner: r, Breaker: b, tb: tb, service: service}
}

// Run calls fn in a scope, so that what it defers starts as one batch, and
// returns the status once each task has had its first attempt.
func (r *Rig) Run(fn func(ctx context.Context)) runner.ServiceStatus {
	r.tb.Helper()
	ctx, end := r.Runner.Begin(r.tb.Context())
	fn(ctx)
	end()
	require.NoError(r.tb, r.Runner.Flush(r.tb.Context()))
	return r.Status()
}

// Serve is like Run, with fn as the handler of req behind the middleware.
func (r *Rig) Serve(req *http.Request, fn func(ctx context.Context)) runner.ServiceStatus {
	r.tb.Helper()
	handler := http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) { fn(req.Context()) })
	r.Runner.Middleware(handler).ServeHTTP(httptest.NewRecorder(), req)
	return r.Run(func(context.Context) {})
}

// Status returns the service's status.
func (r *Rig) Status() runner.ServiceStatus {
	r.tb.Helper()
	status, err := r.Runner.Status(r.tb.Context())
	require.NoError(r.tb, err)
	return status.Services[r.service]
}

// WaitDelivered waits until n tasks are delivered, and returns the status.
func (r *Rig) WaitDelivered(n int64) runner.ServiceStatus {
	r.tb.Helper()
	require.Eventually(r.tb, func() bool { return r.Status().Tasks.Delivered >= n }, Patience, 10*time.Millisecond)
	return r.Status()
}

// DeadLetters returns the service's dead letters.
func (r *Rig) DeadLetters() []runner.DeadLetter {
	r.tb.Helper()
	letters, err := r.Runner.DeadLetters(r.tb.Context(), r.service, "", 0)
	require.NoError(r.tb, err)
	return letters
}

// Sandbox starts the fakes, and stops them with the test.
func Sandbox(tb testing.TB) *sandbox.Sandbox {
	tb.Helper()
	s, err := sandbox.Start(sandbox.Config{})
	require.NoError(tb, err)
	tb.Cleanup(func() { assert.NoError(tb, s.Close()) })
	return s
}

// Answering starts a server that gives every request the same answer, and
// returns its URL. header holds names and values in turn.
func Answering(tb testing.TB, status int, body string, header ...string) string {
	tb.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}))
	tb.Cleanup(server.Close)
	return server.URL
}

// Purchase returns a purchase with every field of the visitor filled.
func Purchase() event.Event {
	return event.Event{
		Type: event.Purchase,
		Page: event.Page{URL: "https://shop.example/thanks", Title: "Thank you", Referrer: "https://shop.example/pay"},
		Visitor: event.Visitor{
			ID: "s-77", UserID: "5021", Email: "eleni@mail.example", Phone: "+30 690 000 0001",
			FirstName: "Eleni", LastName: "Testaki", City: "Athens", Region: "Attica", Postcode: "105 58", Country: "GR",
			Gender: "f", Birthday: "1990-03-07", IP: "203.0.113.7", UserAgent: Browser, Language: "el-GR",
			Cookies: map[string]string{"_fbp": "fb.1.1797840000000.482910375"},
		},
		Currency: "EUR",
		Order:    event.Order{ID: "1042", Total: 59.9, Tax: 11.59},
		Items:    []event.Item{{SKU: "411", Name: "Mug", Categories: []string{"Home", "Kitchen"}, Price: 29.95, Quantity: 2}},
	}
}

// Prepare prepares e under the zero policy, outside any request.
func Prepare(tb testing.TB, e event.Event) *event.Prepared {
	tb.Helper()
	prepared, err := event.Policy{}.Prepare(e, nil)
	require.NoError(tb, err)
	return prepared
}
