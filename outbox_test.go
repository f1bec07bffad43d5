package postlude_test

import (
	"context"
	"database/sql"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

const traceParent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"

// tracer has a span in the test's context only, and tells of each call that is linked to it.
type tracer struct{ linked chan string }

type spanKey struct{}

func (tracer) Parent(ctx context.Context) string {
	parent, _ := ctx.Value(spanKey{}).(string)
	return parent
}

func (t tracer) Call(ctx context.Context, service string, parents []string, send func(context.Context) error) error {
	if parents[0] == traceParent {
		t.linked <- service
	}
	return send(ctx)
}

// withOutbox returns the settings of a shop that has Meta and Matomo, and its database.
func withOutbox(t *testing.T) (*config.Config, *sandbox.Sandbox, *sql.DB) {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	path := filepath.Join(t.TempDir(), "shop.db")
	db, err := sql.Open("sqlite", path+"?_busy_timeout=60000")
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	require.NoError(t, db.Ping())
	all, _ := settings(t, box.Env())
	return &config.Config{Meta: all.Meta, Matomo: all.Matomo, DataDir: all.DataDir, Logger: all.Logger, OutboxURL: "sqlite:" + path}, box, db
}

func order(id string) event.Event {
	return event.Event{
		Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: id, Total: 59.9}, Page: event.Page{URL: "https://shop.example/thanks"},
		Visitor: event.Visitor{Email: "eleni@mail.example", IP: "203.0.113.7", UserAgent: "Mozilla/5.0"},
	}
}

func eventually(t *testing.T, done func() bool) {
	t.Helper()
	require.Eventually(t, done, 2*time.Minute, 20*time.Millisecond)
}

func TestARowCarriesItsOptionsAndTrace(t *testing.T) {
	cfg, box, db := withOutbox(t)
	calls := tracer{make(chan string, 10)}
	cfg.Runner.Tracer = calls
	app := start(t, cfg)
	mail, err := runner.Register(app.Runner, runner.Service[string]{Name: "mail", Send: func(context.Context, []string) error { return nil }})
	require.NoError(t, err)
	ctx, began := context.WithValue(t.Context(), spanKey{}, traceParent), time.Now()

	eventually(t, func() bool { return mail.DeferTx(ctx, db, "receipt") == nil })
	require.NoError(t, app.TrackTxWith(ctx, db, order("1042"), runner.After(time.Second), runner.Reference("invoice", "A-7")))
	assert.ElementsMatch(t, []string{"mail", "meta", "matomo"}, []string{<-calls.linked, <-calls.linked, <-calls.linked})
	assert.Greater(t, time.Since(began), time.Second)
	eventually(t, func() bool {
		found, _ := app.Runner.Find(t.Context(), "A-7")
		return len(found) == 2 && box.Meta.Events.Total() == 1
	})
}

func TestOneVendorsFullQueueDoesNotKeepARowFromAnother(t *testing.T) {
	cfg, box, db := withOutbox(t)
	cfg.MaxQueueBytes = 4 << 10
	app := start(t, cfg)
	meta, err := app.Breakers.Get("meta")
	require.NoError(t, err)
	require.NoError(t, meta.ForceOpen(t.Context(), "test", ""))
	rows := func() (n int) {
		_ = db.QueryRow("SELECT count(*) FROM postlude_outbox").Scan(&n)
		return n
	}
	orders := 0
	track := func(app *postlude.App) {
		eventually(t, func() bool { return app.TrackTx(t.Context(), db, order(strconv.Itoa(orders+1))) == nil })
		orders++
		eventually(t, func() bool { return box.Matomo.Entries.Total() >= orders })
	}
	for rows() < 3 {
		track(app)
	}

	// What Matomo has is written in the rows, so a restart repeats nothing.
	stop(t, app)
	app = start(t, cfg)
	track(app)
	meta, err = app.Breakers.Get("meta")
	require.NoError(t, err)
	require.NoError(t, meta.Release(t.Context(), "test", ""))
	eventually(t, func() bool { return box.Meta.Events.Total() >= orders && rows() == 0 })
	status, err := app.Runner.Status(t.Context())
	require.NoError(t, err)
	for _, vendor := range []string{"meta", "matomo"} {
		assert.EqualValues(t, orders, status.Services[vendor].Tasks.Accepted, vendor)
		assert.Empty(t, status.Services[vendor].Dropped, vendor)
	}
}
