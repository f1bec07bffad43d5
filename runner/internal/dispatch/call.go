package dispatch

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// timeoutPause delays the call that follows one that timed out.
const timeoutPause = 50 * time.Millisecond

// call is a batch that the breaker has allowed, with the keys that it keeps busy.
type call struct {
	permit breaker.Permit
	batch  []*model.Task
	keys   []string
}

// prepare takes a batch for the permit. If there is none, it gives the permit back.
func (d *Dispatcher) prepare(permit breaker.Permit) (_ call, ok bool) {
	batch, keys := d.takeBatch(permit.Probe())
	if len(batch) == 0 {
		permit.Done(model.ErrNoCall)
	}
	return call{permit, batch, keys}, len(batch) > 0
}

// callWhileReady makes a call, and then further ones for as long as they need not
// wait. With one task a call, waking Run for each would cost about 5 % of the throughput.
func (d *Dispatcher) callWhileReady(ctx context.Context, c call) {
	defer syncx.Signal(d.wake)
	// The calls' timeouts register with this context, not with the one that all calls share.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for ok := true; ok; c, ok = d.next(ctx) {
		d.call(ctx, c)
	}
}

// next prepares a call that may start at once. It leaves rate limits, refusals and probes to Run.
func (d *Dispatcher) next(ctx context.Context) (c call, ok bool) {
	if ready, _ := d.ready(); !ready || ctx.Err() != nil || d.cfg.Service.RatePerSecond > 0 || d.cfg.Fleet != nil {
		return c, false
	}
	permit, err := d.cfg.Breaker.Allow(ctx)
	if err != nil {
		return c, false
	}
	if permit.Probe() {
		permit.Done(model.ErrNoCall)
		return c, false
	}
	c, ok = d.prepare(permit)
	if more, _ := d.ready(); more {
		syncx.Signal(d.wake)
	}
	return c, ok
}

// call makes one call, and then frees its slot and its keys.
func (d *Dispatcher) call(ctx context.Context, c call) {
	result := d.cfg.Call(ctx, c.permit, c.batch)
	if len(result.Tasks) == 0 {
		d.refundToken()
	}
	if result.TimedOut && !c.permit.Probe() {
		// The other calls may be about to time out too, and open the breaker. Building
		// another batch before that would waste CPU that the pages need.
		syncx.Wait(ctx, time.After(timeoutPause))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failedProbe = result.FailedProbe; !c.permit.Probe() {
		d.calls--
		if result.Succeeded {
			d.ramp.succeed()
		}
		if result.TimedOut {
			d.sizer.timedOut(len(result.Tasks))
		} else if result.Succeeded {
			d.sizer.succeeded(len(result.Tasks), result.Took, time.Now())
		}
	}
	if c.permit.Probe() && d.probeEnding != nil {
		close(d.probeEnding)
		d.probeEnding = nil
	}
	for _, key := range c.keys {
		delete(d.busyKeys, key)
		delete(d.inlineUntil, key)
	}
	d.backlogChanged, d.searchAt = true, time.Time{}
}
