package pace

import "time"

const (
	// maxPause is the longest Retry-After that the pace waits out. A longer one is for the breaker.
	maxPause = 5 * time.Second
	// defaultPause lets a service that counts calls by the second start a new count.
	defaultPause = time.Second
	// Throttles add up to a debt, and maxDebt cuts the rate. Each success pays some of it
	// off, so that a few throttles at random never reach that.
	maxDebt       = 4
	successCredit = 1.0 / 8
	// After a cut the rate takes from minClimb to maxClimb to be back at the known limit, and
	// is lifted after liftAfter times as long.
	minClimb, maxClimb = time.Second, 15 * time.Second
	liftAfter          = 5
	// lateness is how late a call may be for its turn, and still not delay the next.
	lateness = 50 * time.Millisecond
	// A service that throttles every call gives the breaker a failure each countEvery. One that
	// states a pause opens the breaker with that failure, so it first has statedPatience.
	countEvery     = 700 * time.Millisecond
	statedPatience = 4 * time.Second
)

// rate finds how many calls a second the service takes. There is no limit until it throttles.
type rate struct {
	next, pausedUntil time.Time // no call begins before either

	cut         time.Time     // zero if there was none
	known, peak float64       // the service's limit as of the last cut, and the highest of any cut
	climb       time.Duration // grows as cuts confirm the limit

	debt   float64
	recent lastSecond

	// Since the last success: the first throttle, and the last that the breaker has heard of.
	streak, counted time.Time
}

// at returns the calls a second, or zero for no limit. The curve starts a tenth below the
// known limit, lingers near it, and then rises ever faster to find a higher one.
func (r *rate) at(now time.Time) float64 {
	if r.cut.IsZero() || now.Sub(r.cut) > liftAfter*r.climb {
		return 0
	}
	x := float64(now.Sub(r.cut))/float64(r.climb) - 1
	return r.known * (1 + x*x*x/10)
}

// interval returns the time between two calls, or zero.
func (r *rate) interval(now time.Time) time.Duration {
	if perSecond := r.at(now); perSecond > 0 {
		return time.Duration(float64(time.Second) / perSecond)
	}
	return 0
}

func (r *rate) begin(now time.Time) {
	if now.Sub(r.next) > lateness {
		r.next = now
	}
	r.next = r.next.Add(r.interval(now))
}

func (r *rate) refund(c Call) { r.next = r.next.Add(-r.interval(c.began)) }

func (r *rate) succeeded(c Call, now time.Time) {
	r.recent.add(now)
	if r.debt = max(r.debt-successCredit, 0); !c.began.Before(r.streak) {
		r.streak = time.Time{}
	}
}

// throttled reports whether our rate explains the throttle, rather than an outage.
func (r *rate) throttled(c Call, retryAfter time.Duration, now time.Time) (ours bool) {
	if retryAfter > maxPause {
		return false
	}
	r.pause(retryAfter, now)
	if c.began.After(r.cut) { // An earlier call says nothing of the present rate.
		// A stated pause cuts at once, unless the service states them at any rate.
		present := r.at(now)
		if r.debt += weight(present); r.debt >= maxDebt || retryAfter > 0 && (present == 0 || present > r.peak/3) {
			r.slowDown(present, now)
		}
	}
	switch {
	case r.streak.IsZero():
		r.streak, r.counted = now, now
	case c.began.Sub(r.counted) >= countEvery && (retryAfter == 0 || c.began.Sub(r.streak) >= statedPatience):
		r.counted = now
		return false
	}
	return true
}

// weight is the debt of one throttle. At a low rate it is more, or a large share of the calls would be refused.
func weight(perSecond float64) float64 {
	if perSecond == 0 {
		return 1
	}
	return min(max(25/perSecond, 1), 3)
}

// slowDown takes the successes of the last second for the service's limit.
func (r *rate) slowDown(present float64, now time.Time) {
	served := float64(r.recent.count(now))
	switch {
	case present == 0:
		r.known, r.peak, r.climb = max(served, 1), served, minClimb
		r.pause(defaultPause, now)
	case !r.streak.IsZero() && !r.streak.After(r.cut): // Nothing has succeeded since the last cut.
		r.pause(defaultPause, now)
	default:
		limit := min(max(served, present/2), present)
		if limit < r.known*5/4 {
			r.climb = min(3*r.climb, maxClimb)
		}
		r.known, r.peak = limit, max(r.peak, limit)
	}
	r.cut, r.debt = now, 0
}

func (r *rate) pause(d time.Duration, now time.Time) {
	r.pausedUntil = later(r.pausedUntil, now.Add(d))
}

// lastSecond counts the events of the last second, in steps of a twentieth.
type lastSecond struct {
	counts [20]int
	step   int64 // the number of the latest step
}

func (w *lastSecond) add(now time.Time) {
	w.advance(now)
	w.counts[w.step%int64(len(w.counts))]++
}

func (w *lastSecond) count(now time.Time) (n int) {
	w.advance(now)
	for _, c := range w.counts {
		n += c
	}
	return n
}

func (w *lastSecond) advance(now time.Time) {
	size := int64(len(w.counts))
	step := now.UnixMilli() * size / 1000
	for i := max(w.step, step-size) + 1; i <= step; i++ {
		w.counts[i%size] = 0
	}
	w.step = step
}
