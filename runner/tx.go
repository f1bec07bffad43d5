package runner

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/internal/outbox/rowhead"
	"github.com/postlude-dev/postlude/runner/internal/health"
)

// Tx is a transaction of the shop's own database, such as a [*sql.Tx].
type Tx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// TxOf adapts another library's transaction by its Exec method, as in TxOf(pgxTx.Exec).
func TxOf[Result any](exec func(context.Context, string, ...any) (Result, error)) Tx {
	return execFunc[Result](exec)
}

type execFunc[Result any] func(context.Context, string, ...any) (Result, error)

func (f execFunc[Result]) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	_, err := f(ctx, query, args...)
	return driver.ResultNoRows, err
}

// DeferTx writes a task to the outbox table within tx, so that it is sent if and
// only if tx commits. The app needs APP_OUTBOX_URL.
func (l *Lane[T]) DeferTx(ctx context.Context, tx Tx, value T) error {
	return l.DeferTxWith(ctx, tx, value)
}

// DeferTxWith is [Lane.DeferTx] with options, which take effect only if tx commits.
// A delay, a key's version and the task's place in its order count from this call.
func (l *Lane[T]) DeferTxWith(ctx context.Context, tx Tx, value T, opts ...Option) error {
	if l.pipeline.Disabled {
		l.SkipTask(health.SkipDisabled, opts...)
		return nil
	}
	if l.runner.process.Records() {
		tx = l.recordingTx(value, opts)
	}
	t, err := l.newTask(value, nil)
	if err == nil {
		err = l.runner.insert(ctx, tx, l.service.Name, t.Payload, opts)
	}
	if err != nil {
		return fmt.Errorf("runner: defer to %q: %w", l.service.Name, err)
	}
	return nil
}

// recordingTx takes the place of a transaction under package runnertest.
func (l *Lane[T]) recordingTx(value T, opts []Option) Tx {
	return TxOf(func(context.Context, string, ...any) (*task, error) {
		t, err := l.newTask(value, opts)
		if err == nil {
			t.Service = l.pipeline.Service
			l.runner.process.Record(t, nil, true)
		}
		return t, err
	})
}

func (r *Runner) insert(ctx context.Context, tx Tx, service string, payload json.RawMessage, opts []Option) error {
	if r.cfg.OutboxInsert == "" {
		return ErrNoOutbox
	}
	if _, err := r.jsonLane(service); err != nil {
		return errors.New("a private service cannot use the outbox")
	}
	head, err := rowhead.New(opts, r.traceParent(ctx))
	if err != nil {
		return err
	}
	body, err := json.Marshal(struct {
		Service string          `json:"service"`
		Payload json.RawMessage `json:"payload"`
	}{service, payload})
	if err == nil {
		_, err = tx.ExecContext(ctx, r.cfg.OutboxInsert, head.Join(body))
	}
	return err
}

// ErrNoOutbox says that no database is named for the outbox.
var ErrNoOutbox = errors.New("there is no outbox: set APP_OUTBOX_URL")
