package alert

import (
	"maps"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/internal/smallsort"
)

const (
	// outageAfter is how long a problem that needs no action may last before it is posted.
	outageAfter = 5 * time.Minute
	// restartTime replaces it for tasks that have no sender, since every restart of the only one causes that.
	restartTime = time.Minute
	// resolvedAfter is how long a problem must be absent to be over.
	resolvedAfter = 20 * time.Second
	// calmFor replaces it for a problem that came back within calmFor of being resolved.
	calmFor = 30 * time.Minute
)

// A record is a post about a problem. It is a stored format.
type record struct {
	problem.Problem
	At       time.Time `json:"at"`
	Resolved bool      `json:"resolved,omitzero"`
	Flapping bool      `json:"flapping,omitzero"`
}

type key struct{ code, service string }

func keyOf(p problem.Problem) key { return key{p.Code, p.Service} }

// A sighting is a problem that has not been absent for long enough to be over.
type sighting struct {
	problem.Problem
	first, last time.Time
}

func (s sighting) worthPosting() bool {
	lasted := s.last.Sub(s.first)
	if s.Code == problem.NoSender {
		return lasted >= restartTime
	}
	return s.NeedsAction || lasted >= outageAfter
}

// tracker decides what to post. It does no I/O.
type tracker struct {
	posted map[key]record // the latest for each problem
	seen   map[key]sighting
}

// learn notes a post of any process.
func (t *tracker) learn(r record) {
	if k := keyOf(r.Problem); r.At.After(t.posted[k].At) {
		t.posted[k] = r
	}
}

// observe notes what is present now.
func (t *tracker) observe(status operate.Status, now time.Time) {
	sight := func(p problem.Problem) {
		s, known := t.seen[keyOf(p)]
		if !known {
			s.first = now
		}
		if down := status.Services[p.Service].DownSince; p.Code == problem.BreakerOpen && !down.IsZero() && down.Before(s.first) {
			s.first = down
		}
		s.Problem, s.last = p, now
		t.seen[keyOf(p)] = s
	}
	for _, p := range slices.Backward(status.Problems) { // Of two with one key, the more urgent stays.
		if p.Code != problem.AlertFailed {
			sight(p)
		}
	}
	for k, r := range t.posted {
		// A problem is not over because the store hides it, or because the outage now has another name.
		_, known := t.seen[k]
		hidden := status.Store.Stale || operate.ExplainsOpenBreaker(k.code) && !status.Services[k.service].DownSince.IsZero()
		switch {
		case r.Resolved && now.Sub(r.At) > records.Keep:
			delete(t.posted, k)
		case !r.Resolved && (!known || hidden && t.seen[k].last.Before(now)):
			sight(r.Problem)
		}
	}
	// What is worth posting stays until it is posted, even if it has passed meanwhile.
	maps.DeleteFunc(t.seen, func(k key, s sighting) bool {
		return now.Sub(s.last) >= resolvedAfter && !s.worthPosting() && !t.firing(k)
	})
}

func (t *tracker) firing(k key) bool {
	r, known := t.posted[k]
	return known && !r.Resolved
}

// due returns what should be posted now, the most urgent first.
func (t *tracker) due(now time.Time) (due []record) {
	for k, s := range t.seen {
		last, quiet := t.posted[k], resolvedAfter
		if last.Flapping {
			quiet = calmFor
		}
		switch {
		case !t.firing(k):
			if s.worthPosting() {
				due = append(due, record{Problem: s.Problem, At: now, Flapping: now.Sub(last.At) < calmFor})
			}
		case s.NeedsAction && !last.NeedsAction:
			due = append(due, record{Problem: s.Problem, At: now, Flapping: last.Flapping})
		case now.Sub(s.last) >= quiet:
			due = append(due, record{Problem: last.Problem, At: now, Resolved: true})
		}
	}
	smallsort.Func(due, func(a, b record) int { return problem.Compare(a.Problem, b.Problem) })
	return due
}

// done notes a post of this process.
func (t *tracker) done(r record) {
	if t.posted[keyOf(r.Problem)] = r; r.Resolved {
		delete(t.seen, keyOf(r.Problem))
	}
}
