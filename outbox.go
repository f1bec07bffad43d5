package postlude

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
	"github.com/postlude-dev/postlude/runner"
)

// startRelay starts to relay the outbox, once the vendors are known.
func (a *App) startRelay(ctx context.Context, at storeurl.Store) (err error) {
	cfg := outbox.Config{At: at, Services: ingest.Services{Runner: a.Runner, HTTP: a.HTTPService}}
	takesEvents := func(v vendor) bool { return a.HTTPService(v.service) == nil || v.types != nil }
	if slices.ContainsFunc(a.vendors, takesEvents) {
		cfg.Track = a.Track
	}
	if a.stopRelay, err = outbox.Start(ctx, cfg); err != nil {
		return fmt.Errorf("check APP_OUTBOX_URL: %w", err)
	}
	return nil
}

// TrackTx is [App.Track] within a transaction of the shop's database: the vendors get
// e if and only if tx commits. It writes one row to the outbox table, and needs APP_OUTBOX_URL.
func (a *App) TrackTx(ctx context.Context, tx runner.Tx, e event.Event) error {
	if a.outboxInsert == "" {
		return runner.ErrNoOutbox
	}
	prepared, err := a.policy.Prepare(e, reqctx.From(ctx))
	if err != nil {
		return err
	}
	if prepared.Prefetch { // A row cannot say that, and every vendor only counts it.
		return a.track(ctx, prepared, nil)
	}
	e = prepared.Event
	e.Visitor = *prepared.VisitorWithHashes()
	body, err := json.Marshal(e)
	if err == nil {
		_, err = tx.ExecContext(ctx, a.outboxInsert, string(body))
	}
	return err
}
