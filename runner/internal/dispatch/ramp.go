package dispatch

import "time"

// ramp is the number of calls that may run at once. After an outage it starts at
// one, and grows by an eighth of the maximum for each second with a success, so
// that the backlog does not overload the service again.
type ramp struct {
	width, max int
	since      time.Time // of the first success at this width
}

func (r *ramp) restart() { r.width, r.since = 1, time.Time{} }

func (r *ramp) succeed() {
	switch {
	case r.width == r.max:
	case r.since.IsZero():
		r.since = time.Now()
	case time.Since(r.since) >= time.Second:
		r.width, r.since = min(r.width+max(r.max/8, 1), r.max), time.Now()
	}
}
