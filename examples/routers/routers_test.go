package routers

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gofiber/fiber/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

// A server serves checkout on loopback, and returns its address.
type server func(t *testing.T, app *postlude.App, checkout func(context.Context) error) string

func standard(build func(*postlude.App, func(context.Context) error) http.Handler) server {
	return func(t *testing.T, app *postlude.App, checkout func(context.Context) error) string {
		t.Helper()
		s := httptest.NewServer(build(app, checkout))
		t.Cleanup(s.Close)
		return s.URL
	}
}

func serveFiber(t *testing.T, app *postlude.App, checkout func(context.Context) error) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	router, done := Fiber(app, checkout), make(chan error)
	go func() { done <- router.Listener(listener, fiber.ListenConfig{DisableStartupMessage: true}) }()
	t.Cleanup(func() { assert.NoError(t, errors.Join(router.Shutdown(), <-done)) })
	return "http://" + listener.Addr().String()
}

func TestTasksWaitForTheHandlerAndKnowItsRequest(t *testing.T) {
	for name, serve := range map[string]server{"chi": standard(Chi), "gin": standard(Gin), "echo": standard(Echo), "fiber": serveFiber} {
		t.Run(name, func(t *testing.T) {
			box, err := sandbox.Start(sandbox.Config{})
			require.NoError(t, err)
			defer box.Close()
			cfg, err := config.Load(box.Env())
			require.NoError(t, err)
			app, err := postlude.New(t.Context(), &config.Config{Meta: cfg.Meta, Matomo: cfg.Matomo, Quiet: true})
			require.NoError(t, err)
			address := serve(t, app, func(ctx context.Context) error {
				err := app.Track(ctx, event.Event{Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "1042", Total: 5}})
				assert.Equal(t, 2, runner.Pending(ctx))
				return err
			})

			r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, address+"/checkout?step=2", nil)
			require.NoError(t, err)
			r.Header = http.Header{"User-Agent": {"Mozilla/5.0 Firefox/120.0"}, "Cookie": {"_fbp=fb.1.1797840000000.48"}}
			answer, err := http.DefaultClient.Do(r)
			require.NoError(t, err)
			answer.Body.Close()
			require.Equal(t, http.StatusOK, answer.StatusCode)
			require.NoError(t, app.Shutdown(t.Context()))

			require.Len(t, box.Meta.Events.All(), 1)
			assert.Equal(t, address+"/checkout?step=2", box.Meta.Events.All()[0].URL)
			assert.Equal(t, []string{"fb.1.1797840000000.48"}, box.Meta.Events.All()[0].User["fbp"])
			assert.Equal(t, 1, box.Matomo.Entries.Total())
		})
	}
}
