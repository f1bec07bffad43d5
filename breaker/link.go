package breaker

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

// maxStoreCalls bounds the goroutines that can be stuck on a store that never answers.
const maxStoreCalls = 64

var errClosed = errors.New("the registry is closed")

// A link is a registry's connection to one store. It bounds every call to the
// store and tracks its health. usable and polled accept a nil link.
type link struct {
	registry  *Registry
	store     Store
	inMemory  bool
	calls     chan struct{} // a token for each call in flight
	wake      chan struct{} // signals stale breakers or unsaved history
	batchFull chan struct{} // signals a full batch of successes
	unsaved   transitionLog // transitions that the store's history lacks

	clock    atomic.Pointer[storeClock]
	degraded atomic.Bool
	cause    atomic.Pointer[error] // the latest failure; set before degraded
	// epoch counts outages. A snapshot of an earlier epoch may hold changes that
	// the store never received, or has lost.
	epoch atomic.Int64

	mu       sync.Mutex
	breakers map[string]*Breaker
	stale    map[string]bool // breakers to read again
}

func startLink(r *Registry, store Store) *link {
	l := &link{
		registry: r, store: store,
		calls: make(chan struct{}, maxStoreCalls), wake: make(chan struct{}, 1), batchFull: make(chan struct{}, 1),
		breakers: make(map[string]*Breaker), stale: make(map[string]bool),
	}
	_, l.inMemory = store.(*MemoryStore)
	r.tasks.start(l.run)
	if watcher, ok := store.(Watcher); ok {
		r.tasks.start(func() { l.watch(watcher) })
	}
	return l
}

func (l *link) add(b *Breaker) {
	l.mu.Lock()
	l.breakers[b.name] = b
	l.mu.Unlock()
	l.markStale(b.name)
}

// usable reports whether a call should wait for the store.
func (l *link) usable() bool { return l != nil && !l.degraded.Load() && l.registry.ctx.Err() == nil }

func (l *link) polled() bool { return l != nil && !l.inMemory }

// fail marks the store unavailable, so that its breakers use local state.
func (l *link) fail(err error) {
	if l.registry.ctx.Err() != nil {
		return
	}
	err = l.named(err)
	l.cause.Store(&err)
	if !l.degraded.Swap(true) {
		l.epoch.Add(1)
		l.registry.log.Warn("breaker store unavailable, using local state", "error", err)
	}
	for _, v := range l.views(nil) {
		v.breaker.skipFirstRead()
	}
}

// named adds the store's name to err, if the store has one.
func (l *link) named(err error) error {
	if name, ok := l.store.(fmt.Stringer); ok {
		return fmt.Errorf("%v: %w", name, err)
	}
	return err
}

func (l *link) markHealthy() {
	if l.degraded.Swap(false) {
		l.registry.log.Info("breaker store is back, sharing state again")
		signal(l.wake)
	}
}

// callStore runs fn, which calls the store, and gives up after timeout even if the
// store ignores its context, as a default go-redis client does.
func callStore[T any](ctx context.Context, l *link, timeout time.Duration, fn func(context.Context) (T, error)) (T, error) {
	var zero T
	r := l.registry
	if r.ctx.Err() != nil {
		return zero, errClosed
	}
	if l.inMemory {
		return fn(ctx)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer within %v: %w", timeout, context.DeadlineExceeded))
	defer cancel()
	defer context.AfterFunc(r.ctx, cancel)()

	select {
	case l.calls <- struct{}{}:
	case <-ctx.Done():
		return zero, context.Cause(ctx)
	}
	var value T
	done := make(chan error, 1)
	started := r.tasks.start(func() {
		defer func() { <-l.calls }()
		done <- catchPanic(func() (err error) {
			value, err = fn(ctx)
			return err
		})
	})
	if !started {
		<-l.calls
		return zero, errClosed
	}
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return zero, context.Cause(ctx)
	}
}

// catchPanic returns a panic in fn as an error. It wraps users' code on our
// goroutines, where a panic would end the process.
func catchPanic(fn func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = &PanicError{Value: v, Stack: debug.Stack()}
		}
	}()
	return fn()
}

// load reads records and the store's clock. Call it within callStore.
func (l *link) load(ctx context.Context, names []string) (map[string][]byte, storeClock, error) {
	before := l.registry.now()
	data, storeNow, err := l.store.Load(ctx, names)
	if err != nil {
		return nil, storeClock{}, err
	}
	took := l.registry.now().Sub(before)
	// Keep the old offset after a slow answer: the store may have read its clock at any time in it.
	if l.clock.Load() == nil || took <= l.registry.storeTimeout {
		l.clock.Store(&storeClock{local: before.Add(took / 2), store: storeNow})
	}
	return data, *l.clock.Load(), nil
}

// read returns a reading for each name, with nil data where there is no record.
func (l *link) read(ctx context.Context, timeout time.Duration, names []string) (map[string]reading, error) {
	return callStore(ctx, l, timeout, func(ctx context.Context) (map[string]reading, error) {
		epoch := l.epoch.Load()
		data, clock, err := l.load(ctx, names)
		if err != nil {
			return nil, err
		}
		readings := make(map[string]reading, len(names))
		for _, name := range names {
			readings[name] = reading{data: data[name], clock: clock, epoch: epoch}
		}
		return readings, nil
	})
}
