package pipeline

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/reader"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// adoptionWindow is wide, so that the small bundles of scheduled tasks reach the log as full ones.
var adoptionWindow = backend.Window{Bundles: 256, Bytes: 1 << 20}

// start runs the goroutines of the service.
func (p *Pipeline) start() {
	proc := p.process
	if p.fleetRate != nil {
		proc.background.Go(p.fleetRate.Run)
	}
	if p.Disabled {
		return
	}
	if proc.cfg.QueueOnly {
		p.dispatcher.Close()
	} else {
		proc.calls.Go(p.dispatch)
	}
	proc.consumers.Go(func(ctx context.Context) {
		inherited := &inheritance{pipeline: p}
		inherited.read(ctx) // before any task of the earlier process
		proc.consumers.Every(inheritEvery, inherited.update)
		if p.sequencer != nil {
			p.startOrdered()
		} else {
			p.startUnordered()
		}
	})
}

func (p *Pipeline) startUnordered() {
	proc, r := p.process, &reader.Reader{Service: p.Service, Target: p.dispatcher, Unreadable: p.unreadable, Released: &p.released}
	consume := p.consumer(r, r.Window())
	if !proc.reads() {
		proc.consumers.Go(func(ctx context.Context) { consume(ctx, false) })
		return
	}
	proc.consumers.Go(func(ctx context.Context) { p.standby.Run(ctx, consume) })
	proc.consumers.Go(p.dissolveLogs)
}

func (p *Pipeline) startOrdered() {
	proc := p.process
	adopter := &reader.Reader{Service: p.Service, Target: p.sequencer, Derive: p.derive, Unreadable: p.unreadable, Released: &p.released}
	proc.consumers.Every(time.Second, func(ctx context.Context) { proc.queue.PromoteLogs(ctx, p.Service.Name) })
	proc.consumers.Go(func(ctx context.Context) { p.consumer(adopter, adoptionWindow)(ctx, proc.reads()) })
	switch {
	case proc.reads():
		proc.consumers.Go(p.sequencer.Watch)
		proc.consumers.Go(func(ctx context.Context) { p.standby.Run(ctx, p.sequencer.Run) })
	case !proc.cfg.QueueOnly:
		proc.consumers.Go(func(ctx context.Context) { p.sequencer.Run(ctx, false) })
	}
}

// consumer returns a job that passes bundles to r if read is set. Otherwise it
// only moves bundles out of fallback queues.
func (p *Pipeline) consumer(r *reader.Reader, w backend.Window) func(ctx context.Context, read bool) {
	return func(ctx context.Context, read bool) {
		handle := r.Handle
		if !read {
			handle = nil
		}
		p.process.queue.Consume(ctx, p.Service.Name, w, handle)
	}
}

// dissolveLogs moves the service's log to its queue, in case it was ordered until now. It looks
// every second while a process may still write that log, and otherwise every minute.
func (p *Pipeline) dissolveLogs(ctx context.Context) {
	var next time.Time
	for again, written := true, false; again; again = syncx.Sleep(ctx, time.Second) {
		wasWritten := written
		if written = p.process.fleet.OthersMayOrder(p.Service.Name); !written && !wasWritten && time.Now().Before(next) {
			continue
		}
		if next = time.Now(); !p.process.queue.DissolveLogs(ctx, p.Service.Name) {
			next = next.Add(time.Minute)
		}
	}
}

func (p *Pipeline) dispatch(ctx context.Context) {
	if p.sequencer != nil {
		select {
		case <-p.sequencer.Ready():
		case <-p.process.consumers.Stopped(): // A shutdown came first.
			p.sequencer.LookOnce(ctx)
		}
	}
	p.dispatcher.Run(ctx)
}
