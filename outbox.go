package postlude

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/internal/ingest/stream"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/outbox/rowhead"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// TrackTx is [App.Track] within a transaction of the shop's database: the vendors get
// e if and only if tx commits. It writes one row to the outbox table, and needs APP_OUTBOX_URL.
func (a *App) TrackTx(ctx context.Context, tx runner.Tx, e event.Event) error {
	return a.TrackTxWith(ctx, tx, e)
}

// TrackTxWith is [App.TrackTx] with options for each vendor's tasks. See [runner.Lane.DeferTxWith].
func (a *App) TrackTxWith(ctx context.Context, tx runner.Tx, e event.Event, opts ...runner.Option) error {
	if a.core.OutboxInsert == "" {
		return runner.ErrNoOutbox
	}
	prepared, err := a.policy.Prepare(e, reqctx.From(ctx))
	if err != nil {
		return err
	}
	if prepared.Prefetch { // A row cannot say that, and every vendor only counts it.
		return a.track(ctx, prepared, nil)
	}
	var trace string
	if tracer := a.cfg.Runner.Tracer; tracer != nil {
		trace = tracer.Parent(ctx)
	}
	head, err := rowhead.New(opts, trace)
	if err != nil {
		return err
	}
	e = prepared.Event
	e.Visitor = *prepared.VisitorWithHashes()
	if a.policy.RequireConsent { // The relay's policy may not.
		e.Consent.Analytics, e.Consent.Marketing = &prepared.Analytics, &prepared.Marketing
	}
	body, err := json.Marshal(e)
	if err == nil {
		_, err = tx.ExecContext(ctx, a.core.OutboxInsert, head.Join(body))
	}
	return err
}

// deferTask is [wiring.Rows.Task].
func (a *App) deferTask(ctx context.Context, entry *stream.Entry) error {
	record, services := ingest.Record{Entry: *entry}, ingest.Services{Runner: a.Runner, HTTP: a.HTTPService}
	if services.Check(&record); record.Problems != nil {
		entry.Problems = record.Problems
		return nil
	}
	return services.Defer(ctx, &record)
}

// trackRow is [wiring.Rows.Events].
func (a *App) trackRow(ctx context.Context, row outbox.Contents) error {
	for record := range ingest.RecordsIn(row.Body) {
		if record.Problems != nil {
			return errors.New(record.Problems[0].String())
		}
		if err := a.trackRecord(ctx, row, &record); err != nil {
			return err
		}
	}
	return nil
}

func (a *App) trackRecord(ctx context.Context, row outbox.Contents, record *ingest.Record) error {
	takesEvents := func(v vendor) bool { return a.HTTPService(v.service) == nil || v.types != nil }
	isOff := func(service string) bool {
		return !slices.ContainsFunc(a.vendors, func(v vendor) bool { return v.service == service })
	}
	if !slices.ContainsFunc(a.vendors, takesEvents) || slices.ContainsFunc(row.Only, isOff) {
		return outbox.ErrUnserved
	}
	if row.Only != nil { // The others would count their skips again.
		ctx = audit.With(ctx, &audit.Report{Withholds: func(service string) bool { return !slices.Contains(row.Only, service) }})
	}
	e := record.Event
	if e.ID == "" && e.Type != event.Purchase { // A purchase has its order's id.
		e.ID = row.ID(record.Index)
	}
	if e.Time.IsZero() {
		e.Time = row.Time.Truncate(time.Millisecond)
	}
	prepared, err := a.policy.Prepare(e, nil)
	if err != nil {
		return err
	}
	return a.track(ctx, prepared, row.Options)
}
