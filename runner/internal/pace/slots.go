package pace

import "time"

const (
	// minRound is the fewest calls whose mean latency is trusted.
	minRound = 16
	// holdFor is how long the limit stays once a higher one has made calls fail.
	holdFor = 10 * time.Second
	// retryOverload is how often a limit below the start grows although calls are slow.
	retryOverload = time.Minute
)

// slots finds how many calls the service takes at once. A service that has too many
// queues them, which shows as latency and then as timeouts, or it fails the extra ones.
type slots struct {
	Config
	limit  int
	proven int // the limit before the last growth, until a round has passed at the new one

	round      round
	base       time.Duration // the mean latency without a queue; zero before the first round
	failing    float64       // the failures for each success at the start limit
	heldUntil  time.Time     // no growth before this
	first      firstWave
	unanswered int

	successes   int
	last        time.Duration // the latency of the last success
	fastest     time.Duration // of the successes since the last restart
	newest      time.Time     // the latest beginning of a call that succeeded
	timeouts    int           // in a row, that looked like an overload
	overloaded  time.Time
	pausedUntil time.Time
}

// A round is the calls that have begun and ended under the present limit.
type round struct {
	began    time.Time
	calls    int // that took their time: successes and timeouts
	failures int
	total    time.Duration
	full     bool // every slot was in use at some time
}

// firstWave is the calls that first fill every slot. Until they have all ended, one that was
// slow is not replaced: a small service may still have the others in its queue.
type firstWave struct {
	began      time.Time
	left, slow int
}

func (s *slots) available() int {
	if s.first.left > 0 {
		return max(s.limit-s.first.slow, 1)
	}
	return s.limit
}

func (s *slots) begin(now time.Time, atOnce int) Call {
	if s.unanswered++; atOnce >= s.limit {
		if s.round.full = true; s.first.began.IsZero() {
			s.first = firstWave{began: now, left: s.unanswered}
		}
	}
	return Call{began: now, atOnce: atOnce, successes: s.successes}
}

// end reports whether the call failed because too many were under way.
func (s *slots) end(c Call, kind Kind, now time.Time) (tooMany bool) {
	s.unanswered--
	took := now.Sub(c.began)
	switch kind {
	case Success:
		if s.fastest == 0 || took < s.fastest {
			s.fastest = took
		}
		s.successes, s.last, s.newest, s.timeouts = s.successes+1, took, later(s.newest, c.began), 0
		s.measure(c, took, now)
	case Timeout:
		// A service that has taken a later call is not down.
		tooMany = s.timedOut(c, now) || s.newest.After(c.began)
		s.measure(c, took, now)
	case Throttle, Failure:
		tooMany = s.failed(c, kind, now)
	default:
	}
	if s.first.left > 0 && !c.began.After(s.first.began) {
		if s.first.left--; took >= s.Timeout/3 {
			s.first.slow++
		}
	}
	return tooMany
}

// measure adds a call to the round, and sets the limit at the round's end.
func (s *slots) measure(c Call, took time.Duration, now time.Time) {
	r := &s.round
	if c.began.Before(r.began) {
		return
	}
	if r.calls, r.total = r.calls+1, r.total+took; r.calls < max(minRound, s.limit) {
		return
	}
	mean := r.total / time.Duration(r.calls)
	// Latency alone never takes the limit below the start, so what is measured there is the service's own.
	if s.base == 0 || mean < s.base || s.limit == s.Start {
		s.base = mean
	}
	if s.limit == s.Start {
		s.failing = float64(r.failures) / float64(r.calls)
	}
	limit, steady, quick := s.limit, mean <= s.base*5/4, mean < s.Timeout/2
	switch {
	case limit > s.Start && mean > s.base*3/2:
		limit = max(limit*3/4, s.Start)
	case !r.full:
	case limit < s.Start && (quick || now.After(s.heldUntil)):
		limit, s.heldUntil = limit+1, now.Add(retryOverload)
	case steady && quick && now.After(s.heldUntil):
		limit = min(limit+max(limit/2, 1), s.Ceiling)
	}
	s.set(limit, now)
}

func (s *slots) set(limit int, now time.Time) {
	s.proven, s.limit, s.round = min(s.limit, limit), limit, round{began: now}
}

// failed takes back slots beyond the start that seem to make calls fail: new ones if more
// calls fail than before, and any if the call was turned away at once.
func (s *slots) failed(c Call, kind Kind, now time.Time) (tooMany bool) {
	r, turnedAway := &s.round, kind == Failure && now.Sub(c.began) < s.base/2
	if kind == Failure && !c.began.Before(r.began) {
		r.failures++
	}
	usual := kind == Failure && !turnedAway && float64(r.failures) <= 2*s.failing*float64(r.calls+minRound/2)
	switch {
	case c.atOnce <= s.Start:
		return false
	case c.atOnce > s.limit: // An earlier failure has taken its slot back.
		return true
	case c.atOnce > s.proven && usual:
		return true
	case c.atOnce > s.proven:
		s.set(s.proven, now)
	case turnedAway:
		s.set(max(s.limit*3/4, s.Start), now)
	default:
		return false
	}
	s.heldUntil = now.Add(holdFor)
	return true
}

// timedOut reports whether the call waited in the service's queue: the service went on
// answering meanwhile, but ever more slowly. The second such call in a row cuts the limit.
func (s *slots) timedOut(c Call, now time.Time) (overload bool) {
	if !c.began.After(s.overloaded) {
		return true
	}
	served := s.successes - c.successes
	if served == 0 || s.last < s.Timeout/2 || s.last < s.fastest*3/2 && s.first.left == 0 {
		return false
	}
	if s.timeouts++; s.timeouts >= 2 {
		// With half as many calls as it serves in one timeout, each takes half the timeout.
		s.set(max(min(served/2, s.limit-1), 1), now)
		// The service still works through the calls that we have given up on.
		s.overloaded, s.pausedUntil, s.heldUntil = now, now.Add(s.Timeout), now.Add(retryOverload)
		s.base, s.timeouts = 0, 0
	}
	return true
}

func (s *slots) restart() {
	s.set(min(s.limit, s.Start), time.Time{})
	s.base, s.fastest, s.pausedUntil = 0, 0, time.Time{}
}
