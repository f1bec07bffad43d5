package dispatch

import "time"

const (
	// firstBatch is the size of a batch while nothing is known of the service's speed.
	firstBatch = 10
	// maxGrowth bounds a batch to a multiple of one that was measured.
	maxGrowth = 10
	// trustFor is how long a size stays in use when no call has confirmed it.
	trustFor = time.Minute
)

// sizer chooses the size of batches so that a call takes about half its timeout.
// A service usually finishes a batch that timed out, and then gets it again.
type sizer struct {
	size, max int
	timeout   time.Duration
	fastest   time.Duration // of the calls since the last restart; zero if there was none
	confirmed time.Time
}

func newSizer(batchSize int, timeout time.Duration) sizer {
	s := sizer{max: batchSize, timeout: timeout}
	s.restart()
	return s
}

func (s *sizer) restart() { s.size, s.fastest = min(firstBatch, s.max), 0 }

// timedOut records a call of n tasks that got no answer in time.
func (s *sizer) timedOut(n int) {
	s.restart()
	s.size = max(min(s.size, n/2), 1)
}

// succeeded records a call of n tasks.
func (s *sizer) succeeded(n int, took time.Duration, now time.Time) {
	took = max(took, time.Microsecond)
	if s.fastest == 0 || took < s.fastest {
		s.fastest = took
	}
	// A service that needs half the timeout even for a small batch gains nothing
	// from a smaller one, so aim a little above its fastest call.
	target := max(s.timeout/2, min(s.fastest*5/4, (s.fastest+s.timeout)/2))
	// This errs on the safe side: it counts a call's fixed cost as a cost of its tasks.
	fits := int(min(float64(n)*float64(target)/float64(took), float64(n*maxGrowth)))
	if n < firstBatch && took <= s.fastest*9/8 && took < s.timeout*time.Duration(n)/time.Duration(n+1) {
		fits = max(fits, n+1) // Try one more, which fits the timeout at worst.
	}
	switch {
	case fits >= s.size || took > target:
		s.size, s.confirmed = min(max(fits, 1), s.max), now
	case now.Sub(s.confirmed) > trustFor:
		s.size, s.confirmed = max(fits, min(s.size, firstBatch)), now
	}
}
