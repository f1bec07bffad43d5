package runner

import "time"

// A pace is how the outbox writes.
type pace struct {
	weight int           // one write takes this much of fresh tasks, and as much of held ones
	rest   time.Duration // after it, unless the outbox is hurried
}

var (
	// A trickle of tasks is given time to form a bundle.
	lingering = pace{writeWeight, 25 * time.Millisecond}
	// A breaker that opens hands over seconds' worth of tasks at once. Written in
	// one go, they would keep the cores from the shop's pages for a while.
	sipping = pace{pileWeight / 2, 2 * time.Millisecond}
	flatOut = pace{writeWeight, 0}
)

const (
	writeWeight = 2 << 20
	// pileWeight is enough to write that waiting for more gains nothing.
	pileWeight = 256 << 10
	// A pile that is larger, or would last longer, is written flat out.
	maxSipWeight = outboxWeight / 4
	maxSipTime   = time.Second
)

// pacer chooses the outbox's pace.
type pacer struct {
	piledAt   time.Time // zero unless there is a pile
	lastWrite time.Duration
}

// next returns the pace for the weight that waits. It sips only if there is leisure.
func (p *pacer) next(waiting int, leisure bool) pace {
	switch {
	case waiting < pileWeight:
		p.piledAt = time.Time{}
		return lingering
	case p.piledAt.IsZero():
		p.piledAt = time.Now()
	}
	left := time.Duration(waiting/sipping.weight) * (p.lastWrite + sipping.rest)
	if leisure && waiting < maxSipWeight && time.Since(p.piledAt)+left < maxSipTime {
		return sipping
	}
	return flatOut
}
