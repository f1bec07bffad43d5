package breaker

import (
	"context"
	"net/http"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Breaker guards the calls to one service. Get one from a [Registry]. It is
// safe for concurrent use, and a nil *Breaker lets every call through.
type Breaker struct {
	snap     atomic.Pointer[snapshot]
	settings Settings
	name     string
	registry *Registry
	link     *link // nil for a breaker with no store

	created    time.Time
	loaded     chan struct{} // closed once calls need not wait for the store's state
	commitLock chan struct{} // a lock that select can wait for; held during commitQueue

	batched    atomic.Int64 // successes that the next commit will count
	batchStart atomic.Int64 // when that batch began, as registry.elapsed

	mu      sync.Mutex // guards what follows, and writes to snap
	queue   []*submission
	changed chan struct{}

	warnedNewer atomic.Bool
	lastError   atomic.Pointer[error] // of the latest failure that counted, for the log
	offWarning  offWarning
}

func newBreaker(r *Registry, name string, s Settings, l *link) *Breaker {
	b := &Breaker{
		settings: s, name: name, registry: r, link: l, created: time.Now(),
		loaded: make(chan struct{}), commitLock: make(chan struct{}, 1), changed: make(chan struct{}),
	}
	first := b.newSnapshot(state{State: Closed}, storeClock{})
	first.unloaded = l != nil
	b.snap.Store(first)
	return b
}

// Settings returns the breaker's settings, with their defaults filled in.
func (b *Breaker) Settings() Settings {
	s := b.settings
	s.FailureStatusCodes = slices.Clone(s.FailureStatusCodes)
	return s
}

// Name returns the name that the breaker was given.
func (b *Breaker) Name() string {
	if b == nil {
		return ""
	}
	return b.name
}

// Do calls fn if the breaker allows it, counts the result and returns fn's
// error. A refused call returns an [*OpenError]. If ctx has already ended, Do
// returns its error and counts nothing.
//
// A panic in fn counts as a failure and is returned as a [*PanicError], except
// for [http.ErrAbortHandler], which passes through.
func (b *Breaker) Do(ctx context.Context, fn func(context.Context) error) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	var permit Permit
	if err := b.admit(ctx, &permit); err != nil {
		return err
	}
	returned := false
	defer func() {
		if !returned {
			err = permit.abort(recover())
		}
	}()
	err = fn(ctx)
	outcome := permit.classify(err) // Settings.Classify may panic too
	returned = true
	permit.report(outcome, err)
	return err
}

// abort reports a call that ended in a panic or in runtime.Goexit.
func (p *Permit) abort(recovered any) error {
	switch recovered {
	case nil:
		p.report(Neutral, nil)
		return nil // nobody receives it
	case http.ErrAbortHandler:
		p.report(Neutral, nil)
		panic(recovered)
	default:
		p.report(Failure, errPanicked)
		return &PanicError{Value: recovered, Stack: debug.Stack()}
	}
}

// Call is [Breaker.Do] for a function that returns a value.
func Call[T any](ctx context.Context, b *Breaker, fn func(context.Context) (T, error)) (T, error) {
	var value T
	err := b.Do(ctx, func(ctx context.Context) (err error) {
		value, err = fn(ctx)
		return err
	})
	return value, err
}

// Allow asks to make one call, whose result must be given to [Permit.Done]. The
// error is nil or an [*OpenError]. The deadline of ctx is taken as the call's
// timeout, which a probe's lease outlasts.
//
// Allow waits for the store only to claim the probe, and until the breaker's
// state has first been read. See [Config.StoreTimeout].
func (b *Breaker) Allow(ctx context.Context) (permit Permit, err error) {
	err = b.admit(ctx, &permit)
	return permit, err
}

// admit fills in the zero Permit at p, unless it refuses. Returning the Permit
// instead would make copying it a large part of a healthy call.
func (b *Breaker) admit(ctx context.Context, p *Permit) error {
	if b == nil {
		return nil
	}
	snap := b.snap.Load()
	if snap.unloaded {
		snap = b.awaitLoad(ctx)
	}
	if snap.refusal == nil {
		p.breaker, p.ctx, p.generation, p.era, p.start = b, ctx, snap.state.Generation, snap.era, b.startTimer()
		return nil
	}
	if snap.state.Forced || b.registry.now().Before(snap.refusal.RetryAt) {
		return snap.refusal
	}
	return b.claimProbe(ctx, p)
}

func (b *Breaker) claimProbe(ctx context.Context, p *Permit) error {
	ev := event{kind: admission}
	if deadline, ok := ctx.Deadline(); ok {
		ev.timeout = time.Until(deadline)
	}
	got := b.submit(ev)
	if !got.admitted {
		return b.refusal(&got.state, got.clock)
	}
	*p = Permit{
		breaker: b, ctx: ctx, generation: got.state.Generation, era: b.snap.Load().era, start: b.startTimer(),
		probe: got.state.State == HalfOpen,
	}
	return nil
}

// startTimer reads the clock only for a breaker that watches for slow calls.
func (b *Breaker) startTimer() time.Duration {
	if b.settings.SlowCall == 0 {
		return 0
	}
	return b.registry.elapsed()
}

// Changed returns a channel that is closed at the next change that might let a
// refused call in, whichever process makes it. Take the channel before calling
// Allow. The mere end of a cooldown or lease is no change: wait for
// [OpenError.RetryAt] as well.
func (b *Breaker) Changed() <-chan struct{} {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.changed
}
