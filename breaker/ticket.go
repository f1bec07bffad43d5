package breaker

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// ticketFormat holds the generation that admitted the call, its start in microseconds, and whether it is a probe.
const ticketFormat = "%d.%d.%t"

// Ticket returns p as text, for a call that begins now and whose result may reach another process
// that shares the breaker. Report the result through [Breaker.Redeem], and not through p.
// A ticket is not signed, and that of the zero Permit is empty.
func (p Permit) Ticket() string {
	if p.breaker == nil {
		return ""
	}
	return fmt.Sprintf(ticketFormat, p.generation, p.breaker.registry.now().UnixMicro(), p.probe)
}

// Redeem returns the permit that a [Permit.Ticket] stands for. It waits for the store only if this
// process has yet to hear of the state that admitted the call.
func (b *Breaker) Redeem(ctx context.Context, ticket string) (Permit, error) {
	if b == nil || ticket == "" {
		return Permit{}, nil
	}
	p := Permit{breaker: b, ctx: ctx}
	var issued int64
	if _, err := fmt.Sscanf(ticket, ticketFormat, &p.generation, &issued, &p.probe); err != nil {
		return Permit{}, errors.New("breaker: the ticket is not one that Permit.Ticket returned")
	}
	if view := b.snap.Load(); view.state.Generation < p.generation && b.link.usable() {
		if readings, err := b.link.read(ctx, b.registry.storeTimeout, []string{b.name}); err == nil {
			b.observe(view, readings[b.name])
		}
	}
	p.era, p.start = b.snap.Load().era, b.registry.elapsed()-b.registry.now().Sub(time.UnixMicro(issued))
	return p, nil
}
