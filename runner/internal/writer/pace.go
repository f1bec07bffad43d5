package writer

import "time"

// pace is the size of the writes, and the pause between them.
type pace struct {
	bytes int // of fresh tasks in one write, and as many again of leased ones
	pause time.Duration
}

var (
	// trickle gives a few tasks time to form a bundle.
	trickle = pace{writeBytes, 25 * time.Millisecond}
	// throttled spreads out a burst. An opening breaker queues seconds' worth of
	// tasks at once, and one large write would take the CPU from the shop's pages.
	throttled   = pace{burstBytes / 2, 2 * time.Millisecond}
	unthrottled = pace{writeBytes, 0}
)

const (
	writeBytes = 2 << 20
	// burstBytes is enough to write that waiting for more gains nothing.
	burstBytes = 256 << 10
	// A burst that is larger, or would take longer, is not throttled: a crash would lose too much.
	maxThrottledBytes = maxBufferBytes / 4
	maxThrottledTime  = time.Second
)

// pacer chooses the writer's pace.
type pacer struct {
	burstSince time.Time // zero unless there is a burst
	lastWrite  time.Duration
}

// next returns the pace for the given number of waiting bytes.
func (p *pacer) next(waiting int, mayThrottle bool) pace {
	switch {
	case waiting < burstBytes:
		p.burstSince = time.Time{}
		return trickle
	case p.burstSince.IsZero():
		p.burstSince = time.Now()
	}
	left := time.Duration(waiting/throttled.bytes) * (p.lastWrite + throttled.pause)
	if mayThrottle && waiting < maxThrottledBytes && time.Since(p.burstSince)+left < maxThrottledTime {
		return throttled
	}
	return unthrottled
}
