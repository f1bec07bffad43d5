package breaker

import (
	"context"
	"time"
)

// Ticket is a [Permit] as plain data, for a call whose result may reach another
// process that shares the breaker.
type Ticket struct {
	// Generation identifies the state that admitted the call.
	Generation int64
	// Probe is [Permit.Probe].
	Probe bool
	// Issued is when the call began, for [Settings.SlowCall].
	Issued time.Time
}

// Ticket returns the ticket of a call that begins now. Report the result through
// [Breaker.Redeem], and not through p.
func (p Permit) Ticket() Ticket {
	if p.breaker == nil {
		return Ticket{}
	}
	return Ticket{Generation: p.generation, Probe: p.probe, Issued: p.breaker.registry.now()}
}

// Redeem returns the permit that t stands for. It waits for the store only if this
// process has yet to hear of the state that admitted the call.
func (b *Breaker) Redeem(ctx context.Context, t Ticket) Permit {
	if b == nil {
		return Permit{}
	}
	if view := b.snap.Load(); view.state.Generation < t.Generation && b.link.usable() {
		if readings, err := b.link.read(ctx, b.registry.storeTimeout, []string{b.name}); err == nil {
			b.observe(view, readings[b.name])
		}
	}
	return Permit{
		breaker: b, ctx: ctx, generation: t.Generation, probe: t.Probe, era: b.snap.Load().era,
		start: b.registry.elapsed() - b.registry.now().Sub(t.Issued),
	}
}
