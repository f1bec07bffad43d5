package health

import (
	"fmt"
	"math/bits"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/httpstatus"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	// Openings are counted over the last one to two flapPeriods.
	flapPeriod = 10 * time.Minute
	// outageProbes is how many failed probes in a row show that the service is really down.
	outageProbes = 2
	// minRefused is the fewest refused tasks that make a problem.
	minRefused = 5
)

// callWatch finds the problems that show in the results of calls.
type callWatch struct {
	mu       sync.Mutex
	flaps    flapWatch
	refusals refusalWatch
	streak   streakWatch
}

// Called shows or clears the problems that a call's result reveals. Call it after the
// breaker has heard of the result, and before the tasks' attempts are counted.
func (w *Watch) Called(r *model.Result) {
	if r.Succeeded {
		w.pace.delivered.Add(int64(len(r.Tasks)))
	}
	w.calls.mu.Lock()
	flapping, flapsChanged := w.calls.flaps.add(r)
	refusing, refusalsChanged := w.calls.refusals.add(r)
	w.calls.streak.add(r)
	w.calls.mu.Unlock()
	if flapsChanged {
		w.showFor(problem.Flapping, flapping, flapPeriod)
	}
	if refusalsChanged {
		w.showFor(problem.Refusing, refusing, refusalShownFor)
	}
}

// flapWatch finds a breaker that opens again and again for a service that mostly works.
type flapWatch struct {
	current, previous flapCounts
	since             time.Time // of current
	failedAt          time.Time // of a failure that left the breaker closed, until a later call succeeds
	failedProbes      int       // in a row
	opened            time.Time
}

type flapCounts struct {
	successes, failures, openings int
	// lapses are failures that the success of a later call followed before the breaker opened. An outage has none.
	lapses int
}

// add returns the problem's message, or "", if the result decides it.
func (f *flapWatch) add(r *model.Result) (message string, decided bool) {
	switch {
	case r.Succeeded:
		// A call that was already under way also succeeds when an outage begins.
		if f.current.successes++; !f.failedAt.IsZero() && time.Since(f.failedAt) >= r.Took {
			f.current.lapses, f.failedAt = f.current.lapses+1, time.Time{}
		}
		f.failedProbes = 0
		return "", false
	case r.Fault != model.ServiceFault || r.Verdict() == model.Throttled:
		return "", false
	case r.FailedProbe:
		if f.failedProbes++; f.failedProbes < outageProbes {
			return "", false
		}
		f.current, f.previous = flapCounts{}, flapCounts{}
		return "", true
	}
	f.age(time.Now())
	f.current.failures++
	if !r.Opened.IsZero() {
		f.failedAt = time.Time{}
	} else if f.failedAt.IsZero() {
		f.failedAt = time.Now()
	}
	if !r.Opened.After(f.opened) {
		return "", false
	}
	f.opened = r.Opened
	f.current.openings++
	now, before := f.current, f.previous
	successes, failures, openings := now.successes+before.successes, now.failures+before.failures, now.openings+before.openings
	if openings < 2 || now.lapses+before.lapses < 2 || successes <= failures {
		return "", false
	}
	return fmt.Sprintf("the breaker has opened %d times, although %d %% of the calls succeed; the last error was: %s",
		openings, 100*successes/(successes+failures), model.Message(r.Overall)), true
}

func (f *flapWatch) age(now time.Time) {
	switch age := now.Sub(f.since); {
	case f.since.IsZero():
	case age >= 2*flapPeriod:
		f.current, f.previous = flapCounts{}, flapCounts{}
	case age >= flapPeriod:
		f.current, f.previous = flapCounts{}, f.current
	default:
		return
	}
	f.since = now
}

// refusalWatch finds a service that answers most tasks with a 4xx.
type refusalWatch struct {
	refused uint64 // a bit for each of the last calls, the newest lowest
	calls   int    // up to 64
	shown   bool
}

// add returns the problem's message, or "", if the result decides it.
func (f *refusalWatch) add(r *model.Result) (message string, decided bool) {
	if r.Succeeded {
		if f.record(0); !f.shown || f.most() {
			return "", false
		}
		f.shown = false
		return "", true
	}
	if !httpstatus.Refuses(httpstatus.Of(r.Overall).Code) {
		return "", false
	}
	// A task counts once, and a batch is halved until its wrong task is alone.
	first := len(r.Tasks) == 1 && r.Tasks[0].Attempts == 0
	if first {
		f.record(1)
	}
	if opened := r.FailedProbe || !r.Opened.IsZero(); !opened && (!first || !f.most()) {
		return "", false
	}
	f.shown = true
	return "the service refuses most tasks: " + model.Message(r.Overall), true
}

func (f *refusalWatch) record(refused uint64) {
	f.refused, f.calls = f.refused<<1|refused, min(f.calls+1, 64)
}

func (f *refusalWatch) most() bool {
	n := bits.OnesCount64(f.refused)
	return n >= minRefused && 2*n > f.calls
}
