package sqlstore

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	firstPause = time.Second
	maxPause   = 15 * time.Second
)

// A backoff spares the database, and its log, statements that keep failing.
// From the second failure in a row it repeats the last error for a pause, which
// doubles at each further failure.
type backoff struct {
	mu    sync.Mutex
	err   error // nil after a success
	pause time.Duration
	until time.Time
}

func (b *backoff) do(ctx context.Context, op func() error) error {
	if err := b.paused(); err != nil {
		return err
	}
	err := op()
	if !errors.Is(ctx.Err(), context.Canceled) {
		b.record(err)
	}
	return err
}

func (b *backoff) paused() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Now().Before(b.until) {
		return b.err
	}
	return nil
}

func (b *backoff) record(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch now := time.Now(); {
	case err == nil:
		b.pause, b.until = 0, time.Time{}
	case b.err != nil && !now.Before(b.until):
		b.pause = min(max(2*b.pause, firstPause), maxPause)
		b.until = now.Add(b.pause)
	}
	b.err = err
}
