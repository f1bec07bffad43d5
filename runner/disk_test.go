package runner_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// disk plays a durable queue in a synctest bubble. It can be made unavailable or full.
type disk struct {
	backend.Queue
	*diskState
	freezer *freezer // of the process that uses this view; may be nil
}

type diskState struct {
	mu   sync.Mutex
	down bool
	full map[string]bool // by service
	puts int
	// read counts the bytes that were listed and fetched of ordered logs.
	read atomic.Int64
}

func newDisk() *disk { return diskOn(memqueue.New(backend.DefaultMaxBytes)) }

func diskOn(q backend.Queue) *disk {
	return &disk{Queue: q, diskState: &diskState{full: map[string]bool{}}}
}

// seenBy returns the view of a process that can be frozen.
func (d *disk) seenBy(f *freezer) *disk { return &disk{d.Queue, d.diskState, f} }

// freezer plays SIGSTOP: while it is frozen, nothing of its process reaches a store or a vendor.
type freezer struct {
	thawed atomic.Pointer[chan struct{}] // nil unless it is frozen
}

func (f *freezer) freeze() { f.thawed.Store(new(make(chan struct{}))) }

func (f *freezer) thaw() { close(*f.thawed.Swap(nil)) }

// wait returns when the process runs, with ctx's error if it had to wait past ctx's end.
func (f *freezer) wait(ctx context.Context) error {
	if f == nil {
		return nil
	}
	if thawed := f.thawed.Load(); thawed != nil {
		<-*thawed
		return ctx.Err()
	}
	return nil
}

func (d *diskState) setDown(down bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.down = down
}

// setFull refuses even the bundles that replace others, as a Redis that is out of memory does.
func (d *diskState) setFull(service string, full bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full[service] = full
}

func (d *diskState) putCount() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.puts
}

func (d *disk) Kind() string { return "disk" }

func (d *disk) Check(ctx context.Context) error {
	if err := d.freezer.wait(ctx); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.down {
		return errors.New("down")
	}
	return nil
}

func ifUp[T any](ctx context.Context, d *disk, op func() (T, error)) (result T, err error) {
	if err = d.Check(ctx); err != nil {
		return result, err
	}
	return op()
}

func (d *disk) Put(ctx context.Context, bundles []*backend.Bundle) (rest []*backend.Bundle, err error) {
	time.Sleep(time.Millisecond)
	if err := errors.Join(d.Check(ctx), ctx.Err()); err != nil {
		return bundles, err
	}
	var fitting []*backend.Bundle
	d.mu.Lock()
	d.puts++
	for _, b := range bundles {
		if d.full[b.Service] {
			rest, err = append(rest, b), backend.ErrFull
		} else {
			fitting = append(fitting, b)
		}
	}
	d.mu.Unlock()
	refused, full := d.Queue.Put(ctx, fitting)
	return append(rest, refused...), errors.Join(err, full)
}

func (d *disk) AddLetters(ctx context.Context, service string, letters []backend.Letter) (backend.Trimmed, error) {
	return ifUp(ctx, d, func() (backend.Trimmed, error) { return d.Queue.AddLetters(ctx, service, letters) })
}

func (d *disk) Add(ctx context.Context, delta backend.Delta) error {
	if err := d.Check(ctx); err != nil {
		return err
	}
	delta.LastErrorAt = delta.LastErrorAt.Truncate(time.Millisecond) // as the real ones store it
	return d.Queue.Add(ctx, delta)
}

func (d *disk) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	return ifUp(ctx, d, func() (map[string]int64, error) { return d.Queue.Advance(ctx, service, versions, ttl) })
}

func (d *disk) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	return ifUp(ctx, d, func() ([]string, error) { return d.Queue.Claim(ctx, service, claims) })
}

func (d *disk) Release(ctx context.Context, service string, claims []backend.Claim) error {
	if err := d.Check(ctx); err != nil {
		return err
	}
	return d.Queue.Release(ctx, service, claims)
}

func (d *disk) Heads(ctx context.Context, service string) (backend.Heads, error) {
	return ifUp(ctx, d, func() (backend.Heads, error) { return d.Queue.Heads(ctx, service) })
}

// Watch also signals every 2 s in a view that can be frozen, as Redis does. A due bundle that a frozen process holds causes no other signal.
func (d *disk) Watch(ctx context.Context, service string, wake chan<- struct{}) {
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { d.Queue.Watch(ctx, service, wake) })
	for d.freezer != nil && syncx.Sleep(ctx, 2*time.Second) {
		syncx.Signal(wake)
	}
}

func (d *disk) Entries(ctx context.Context, service string, limit int) ([]backend.Entry, error) {
	const idBytes = 40
	entries, err := ifUp(ctx, d, func() ([]backend.Entry, error) { return d.Queue.Entries(ctx, service, limit) })
	d.read.Add(int64(len(entries)) * idBytes)
	return entries, err
}

func (d *disk) Fetch(ctx context.Context, service string, ids []string) ([][]byte, error) {
	data, err := ifUp(ctx, d, func() ([][]byte, error) { return d.Queue.Fetch(ctx, service, ids) })
	for _, entry := range data {
		d.read.Add(int64(len(entry)))
	}
	return data, err
}

func (d *disk) Delete(ctx context.Context, service string, ids []string) error {
	if err := d.Check(ctx); err != nil {
		return err
	}
	return d.Queue.Delete(ctx, service, ids)
}
