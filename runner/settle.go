package runner

import (
	"math/rand/v2"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// A task's delays double from firstBackoff, and are then spread by a quarter
// either way.
const (
	firstBackoff = time.Second
	maxBackoff   = 10 * time.Minute
)

// setback is a task that was not delivered, with the answer it got.
type setback struct {
	*task
	verdict verdict
	err     error
}

// settle gives each task of the call the fate that its answer asks for.
func (a *attempt) settle() {
	l := a.lane
	if a.answer == nil {
		l.runner.finish(a.tasks, FateDelivered, "")
		return
	}
	if a.each == nil && len(a.tasks) > 1 && verdictOf(a.answer, a.plain) == rejected {
		for _, t := range a.tasks {
			t.BatchLimit = half(len(a.tasks))
		}
		l.giveBack(a.tasks)
		return
	}

	var done []*task
	var setbacks []setback
	for i, t := range a.tasks {
		err := a.answer
		if a.each != nil {
			err = a.each[i]
		}
		switch v := verdictOf(err, a.plain); {
		case v == delivered:
			done = append(done, t)
		case v == rejected:
			t.Attempts++
			l.bury(&cause{reasonRejected, message(err)}, t)
		case v == unsure && (l.OnUnsure == OnUnsureDead || t.Has(bundle.NoResend)) && !l.droppable(t):
			l.account.fail(err, 1)
			t.Attempts++
			l.bury(&cause{reasonUnsure, message(err)}, t)
		default:
			setbacks = append(setbacks, setback{t, v, err})
		}
	}
	l.runner.finish(done, FateDelivered, "")
	if len(setbacks) > 0 {
		a.retry(setbacks)
	}
}

// retry arranges the next attempt of tasks that failed together.
func (a *attempt) retry(setbacks []setback) {
	l := a.lane
	if !a.cancelled {
		l.account.fail(setbacks[0].err, len(setbacks))
	}
	// One spread for the whole batch keeps it in one bundle.
	now, spread := time.Now(), 0.75+rand.Float64()/2
	var later []*task
	for _, s := range setbacks {
		t := s.task
		switch {
		case l.droppable(t), a.cancelled:
		case a.paced:
			// The outage is to blame: no attempt is spent, and the breaker sets the pace.
			t.probes++
			if t.hold != nil {
				l.giveBack([]*task{t})
				continue
			}
		default:
			if s.verdict != throttled {
				t.Attempts++
				if t.Attempts >= l.MaxAttempts {
					l.bury(&cause{reasonAttempts, message(s.err)}, t)
					continue
				}
				if t.Attempts > 1 && len(setbacks) > 1 {
					// Most of these tasks may be innocent, so their delays start anew.
					t.BatchLimit, t.Backoff = half(len(setbacks)), 0
				}
			}
			delay := min(firstBackoff<<min(max(t.Backoff, 0), 20), maxBackoff)
			t.due = now.Add(time.Duration(float64(delay) * spread))
			t.Backoff++
		}
		later = append(later, t)
	}
	l.postpone(later, reasonFailed)
}

func half(n int) int { return (n + 1) / 2 }
