// Package pace finds how fast a service can be called: how many calls at once, and
// how many a second. It learns both from the answers. It has no lock and no clock.
package pace

import "time"

// Config bounds the calls at once.
type Config struct {
	// Start is the limit at first. Only an overload or an outage takes it lower.
	Start int
	// Ceiling is the highest limit.
	Ceiling int
	// Timeout is how long a call may take.
	Timeout time.Duration
}

// Kind is what an answer says about the service's capacity.
type Kind int

const (
	// NoCall says that the call was not needed after all.
	NoCall Kind = iota
	// Silent says nothing, as when only the task was at fault.
	Silent
	// Success is a call that the service took.
	Success
	// Throttle asks for fewer calls.
	Throttle
	// Timeout is a call that got no answer in time.
	Timeout
	// Failure is any other failed call.
	Failure
)

// Answer is the end of a call.
type Answer struct {
	Kind Kind
	// RetryAfter is the pause that a throttle asks for, or zero.
	RetryAfter time.Duration
}

// Call is what [Pace.End] needs to know of a call's beginning.
type Call struct {
	began     time.Time
	atOnce    int // the calls under way, with this one
	successes int // of the service, so far
}

// Pace is the pace of one service in one process.
type Pace struct {
	slots slots
	ramp  ramp
	rate  rate
}

// New returns a pace that has no limit on the rate yet.
func New(cfg Config) *Pace {
	return &Pace{slots: slots{Config: cfg, limit: cfg.Start, proven: cfg.Start}, ramp: ramp{top: cfg.Start}}
}

// Limit returns how many calls may be under way.
func (p *Pace) Limit() int { return p.ramp.bound(p.slots.available()) }

// Rate returns the calls a second that the service's throttles allow, or zero for no limit.
func (p *Pace) Rate(now time.Time) float64 { return p.rate.at(now) }

// Next returns the time before which no call may begin.
func (p *Pace) Next() time.Time {
	return later(later(p.rate.next, p.rate.pausedUntil), p.slots.pausedUntil)
}

// Begin records a call that makes atOnce calls under way.
func (p *Pace) Begin(now time.Time, atOnce int) Call {
	p.rate.begin(now)
	return p.slots.begin(now, atOnce)
}

// End records a call's answer. It reports whether our own pace explains a failure,
// which the breaker should then not hear of.
func (p *Pace) End(c Call, a Answer, now time.Time) (ours bool) {
	tooMany := p.slots.end(c, a.Kind, now)
	switch {
	case a.Kind == NoCall:
		p.rate.refund(c)
	case a.Kind == Success:
		p.ramp.succeeded(now)
		p.rate.succeeded(c, now)
	case a.Kind == Throttle && (!tooMany || a.RetryAfter > 0):
		return p.rate.throttled(c, a.RetryAfter, now)
	}
	return tooMany
}

// Restart is for an open breaker. The calls then begin again one at a time.
func (p *Pace) Restart() {
	p.ramp.restart()
	p.slots.restart()
	p.rate = rate{}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
