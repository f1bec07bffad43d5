package pace

import "time"

// ramp bounds the calls at once after an outage, so that the backlog does not overload
// the service again. It starts at one, and grows by an eighth of top for each second
// with a success.
type ramp struct {
	top   int
	width int       // zero once top is reached
	since time.Time // of the first success at this width
}

func (r *ramp) restart() { r.width, r.since = 1, time.Time{} }

func (r *ramp) bound(limit int) int {
	if r.width == 0 {
		return limit
	}
	return min(r.width, limit)
}

func (r *ramp) succeeded(now time.Time) {
	switch {
	case r.width == 0:
	case r.since.IsZero():
		r.since = now
	case now.Sub(r.since) >= time.Second:
		if r.width, r.since = r.width+max(r.top/8, 1), now; r.width >= r.top {
			r.width = 0
		}
	}
}
