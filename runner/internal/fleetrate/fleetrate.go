// Package fleetrate limits the calls that all processes together make to a service.
// Each process books short stretches of the service's time in the queue's store,
// and makes its calls evenly within them.
package fleetrate

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// stretch is the time that one booking covers, unless one call takes up more.
	stretch = 100 * time.Millisecond
	// A call may be this late for its turn. Later ones would bunch up with the next process's.
	lateness = 50 * time.Millisecond
	// bookingTime is about what a booking takes.
	bookingTime = 5 * time.Millisecond
	// The stored time is wrong if it lies further ahead than a stretch for each sender, spareStretches
	// for the processes that the fleet does not count, and spareTime.
	spareStretches = 20
	spareTime      = 2 * time.Second
)

// Config is what a limiter calls.
type Config struct {
	PerSecond float64
	// Reserve books the next free stretch, and returns how long from now it begins.
	// A negative length gives time back.
	Reserve func(context.Context, time.Duration) (time.Duration, error)
	// Senders is the number of processes that sent for the service when the store last answered.
	Senders func() int
}

// Limiter is safe for concurrent use.
type Limiter struct {
	cfg    Config
	needed chan struct{}

	mu    sync.Mutex
	turns []time.Time // when the booked calls may start, in order
	taken time.Time   // the last turn that was taken, until it is given back
	end   time.Time   // of the last booked stretch
}

// New returns a limiter. It allows no call before Run.
func New(cfg Config) *Limiter { return &Limiter{cfg: cfg, needed: make(chan struct{}, 1)} }

// Wait returns how long the next call must wait. If that is zero and take is set, it counts a call.
func (l *Limiter) Wait(take bool) time.Duration {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.turns) > 0 && now.Sub(l.turns[0]) > lateness {
		l.turns = l.turns[1:]
	}
	if len(l.turns) == 0 {
		syncx.Signal(l.needed)
		return bookingTime
	}
	wait := max(l.turns[0].Sub(now), 0)
	if wait == 0 && take {
		l.taken, l.turns = l.turns[0], l.turns[1:]
	}
	return wait
}

// Refund gives back the turn that Wait took last, because no call was made.
func (l *Limiter) Refund() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.taken.IsZero() {
		l.turns, l.taken = slices.Insert(l.turns, 0, l.taken), time.Time{}
	}
}

// Run books a stretch whenever a call has no turn, until ctx ends.
func (l *Limiter) Run(ctx context.Context) {
	calls := min(max(int(l.cfg.PerSecond*stretch.Seconds()), 1), 10_000)
	for syncx.Wait(ctx, l.needed) {
		l.mu.Lock()
		booked := len(l.turns) > 0
		l.mu.Unlock()
		if booked {
			continue
		}
		interval := time.Duration(float64(time.Second) / l.cfg.PerSecond)
		wait, err := l.reserve(ctx, time.Duration(calls)*interval)
		if err != nil { // Use an equal share of the rate until the store is back.
			wait, interval = max(time.Until(l.end), 0), interval*time.Duration(max(l.cfg.Senders(), 1))
		}
		l.mu.Lock()
		l.end = time.Now().Add(wait)
		for range calls {
			l.turns, l.end = append(l.turns, l.end), l.end.Add(interval)
		}
		l.mu.Unlock()
	}
}

// reserve books a stretch. If the stored time is too far ahead, as after the store's
// clock was put back, it moves that time to the present.
func (l *Limiter) reserve(ctx context.Context, length time.Duration) (time.Duration, error) {
	wait, err := l.cfg.Reserve(ctx, length)
	if err != nil || (wait-spareTime).Seconds() <= length.Seconds()*float64(l.cfg.Senders()+spareStretches) {
		return wait, err
	}
	if _, err := l.cfg.Reserve(ctx, -wait-length); err != nil {
		return 0, err
	}
	return l.cfg.Reserve(ctx, length)
}
