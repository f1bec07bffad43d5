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

// prepare takes a batch for the permit. If there is none, it gives the permit back and returns nil.
func (d *Dispatcher) prepare(permit breaker.Permit) *Call {
	c := &Call{dispatcher: d, permit: permit}
	if d.takeBatch(c); len(c.Batch) == 0 {
		permit.Done(model.ErrNoCall)
		return nil
	}
	return c
}

// callWhileReady makes a call, and then further ones for as long as they need not
// wait. With one task a call, waking Run for each would cost about 5 % of the throughput.
func (d *Dispatcher) callWhileReady(ctx context.Context, c *Call) {
	defer syncx.Signal(d.wake)
	// The calls' timeouts register with this context, not with the one that all calls share.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for ; c != nil; c = d.next(ctx) {
		d.call(ctx, c)
	}
}

// next prepares a call that may start at once, or returns nil. It leaves set rate limits, refusals and probes to Run.
func (d *Dispatcher) next(ctx context.Context) *Call {
	if ready, _ := d.ready(); !ready || ctx.Err() != nil || d.cfg.Service.RatePerSecond > 0 || d.cfg.Fleet != nil {
		return nil
	}
	permit, err := d.cfg.Breaker.Allow(ctx)
	if err != nil {
		return nil
	}
	if permit.Probe() {
		permit.Done(model.ErrNoCall)
		return nil
	}
	c := d.prepare(permit)
	if more, _ := d.ready(); more {
		syncx.Signal(d.wake)
	}
	return c
}

// call makes one call, and then frees its slot and its keys.
func (d *Dispatcher) call(ctx context.Context, c *Call) {
	result := d.cfg.Call(ctx, c)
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
		if result.TimedOut {
			c.endpoint().sizer.timedOut(len(result.Tasks))
		} else if result.Succeeded {
			c.endpoint().sizer.succeeded(len(result.Tasks), result.Took, time.Now())
		}
	}
	if c.partition != nil {
		d.partitions.end(c.partition, time.Now())
	}
	if c.permit.Probe() && d.probeEnding != nil {
		close(d.probeEnding)
		d.probeEnding = nil
	}
	for _, key := range c.keys {
		delete(d.busyKeys, key)
		delete(d.inlineUntil, key)
	}
	d.backlogChanged, d.searchAt, d.idleUntil = true, time.Time{}, time.Time{}
}
