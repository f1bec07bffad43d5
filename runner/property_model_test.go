package runner_test

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/runner"
)

// This file is docs/guarantees.md as a model. Each exception names the row that admits it.

const (
	// spreadTime is how long a process takes to store a key, a release or its counts, and to find a store again.
	spreadTime = 2500 * time.Millisecond
	budget     = 10 * time.Second
)

func (r *record) check(t *testing.T, status runner.Status) {
	t.Helper()
	assert.Empty(t, r.wrong)
	for _, name := range worldServices {
		tasks := slices.DeleteFunc(slices.Clone(r.tasks), func(task *drawnTask) bool { return task.service != name })
		for _, task := range tasks {
			assert.Empty(t, r.whyItMustArrive(task, tasks), "%v", task)
			assert.Empty(t, r.whyItMustNotArrive(task, tasks), "%v", task)
		}
		if name == orderedByKey {
			r.checkOrder(t, tasks)
		}
		r.checkCounts(t, tasks, r.lettersErased[name], status.Services[name])
	}
	if t.Failed() {
		t.Logf("\nerasures %v\npurges %v\nstops %v\nfreezes %v\noutages %v\nfull %v", r.erasures, r.purges, r.stops, r.freezes, r.outages, r.fulls)
	}
}

func (t *drawnTask) advances(key string) bool {
	return key != "" && !t.refused && (t.key == key || t.supersedes == key)
}

func (t *drawnTask) endedAs(reason string) (at time.Time, found bool) {
	i := slices.IndexFunc(t.outcomes, func(o outcome) bool { return o.reason == reason })
	if i < 0 {
		return at, false
	}
	return t.outcomes[i].at, true
}

// cutOff reports whether a process could not reach the shared store at some time in a period.
func (r *record) cutOff(from, to time.Time) bool {
	return overlap(slices.Concat(r.outages, r.freezes), from.Add(-spreadTime), to.Add(spreadTime))
}

// whyItMustArrive returns "" if a task has arrived, or has ended for a good reason.
func (r *record) whyItMustArrive(t *drawnTask, all []*drawnTask) string {
	if len(t.arrivals) > 0 {
		return ""
	}
	if len(t.outcomes) == 0 {
		return "it is lost"
	}
	o, good := t.outcomes[0], false
	switch o.reason {
	case "not_stored":
		good = t.refused
	case "rejected":
		good = t.rejected
	case "superseded":
		good = slices.ContainsFunc(all, func(later *drawnTask) bool { return later.n > t.n && later.advances(t.key) })
	case "cancelled":
		good = slices.ContainsFunc(r.cancels, func(p period) bool { return p.subject == t.service+t.key && p.from.After(t.at) })
	case "queue_purged":
		good = slices.ContainsFunc(r.purges, func(p period) bool { return p.subject == t.service && p.overlaps(o.at, o.at) })
	case "forgotten":
		good = slices.ContainsFunc(r.erasures, func(p period) bool { return p.subject == t.shopper() && p.overlaps(t.at, o.at) })
	case "duplicate":
		good = t.unique != "" && slices.ContainsFunc(all, func(other *drawnTask) bool {
			return other != t && other.unique == t.unique && r.mayHoldItsUniqueKey(other, o.at)
		})
	}
	if !good {
		related := slices.DeleteFunc(slices.Clone(all), func(other *drawnTask) bool {
			return other == t || !other.advances(t.key) && (t.unique == "" || other.unique != t.unique)
		})
		return fmt.Sprint("nothing accounts for its outcome, of ", related)
	}
	return ""
}

// mayHoldItsUniqueKey reports whether another task may be dropped for this one at the given time.
func (r *record) mayHoldItsUniqueKey(t *drawnTask, at time.Time) bool {
	switch {
	case t.at.After(at):
		return false
	case t.key != "":
		return len(t.arrivals) > 0 && !t.arrivals[0].ended.After(at)
	case len(t.arrivals) > 0:
		return true
	case len(t.outcomes) == 0:
		return false
	case t.outcomes[0].reason == "duplicate": // It held the key in one store, and another task held it in the other.
		return r.cutOff(t.at, at) || at.Before(t.outcomes[0].at) && r.cutOff(at, t.outcomes[0].at)
	}
	ended := t.outcomes[0].at
	return at.Sub(ended) < spreadTime || r.cutOff(t.at, at)
}

// whyItMustNotArrive returns "" if every arrival of a task is allowed.
func (r *record) whyItMustNotArrive(t *drawnTask, all []*drawnTask) string {
	purgedAt, purged := t.endedAs("queue_purged")
	for i, a := range t.arrivals {
		switch {
		case t.refused:
			return "its caller was refused"
		case a.began.Before(t.at.Add(t.delay)):
			return "it is early"
		case i > 0 && !r.mayRepeat(t, t.arrivals[i-1], a, all):
			return "it is repeated"
		case purged && a.began.After(purgedAt) && !r.cutOff(t.at, purgedAt) && !overlap(r.fulls, t.at, purgedAt):
			return "it was purged"
		case r.forgotten(t, a):
			return "its shopper was forgotten"
		case r.outdated(t, a, all):
			return "its key was cancelled or had a later task"
		}
	}
	if t.unique == "" || len(t.arrivals) == 0 {
		return ""
	}
	for _, other := range all {
		if other.n < t.n && other.unique == t.unique && len(other.arrivals) > 0 && !r.mayMissItsDuplicate(t) && !r.mayMissItsDuplicate(other) {
			return "it is a duplicate of " + other.String()
		}
	}
	return ""
}

// mayMissItsDuplicate is "Keys while Redis is unavailable", and the second copy of a delivered task that is dropped.
func (r *record) mayMissItsDuplicate(t *drawnTask) bool {
	secondCopyDropped := len(t.outcomes) > 1 && slices.ContainsFunc(t.outcomes, func(o outcome) bool { return o.fate == runner.FateDropped })
	return secondCopyDropped || r.cutOff(t.arrivals[0].began, t.arrivals[0].ended)
}

// mayRepeat is "What can be repeated": the bundles that could not be acknowledged, and those
// that a process held when it was frozen. Only what it had sent of them may follow newer tasks.
func (r *record) mayRepeat(t *drawnTask, earlier, again arrival, all []*drawnTask) bool {
	overNewer := slices.ContainsFunc(all, func(other *drawnTask) bool {
		return other.order == t.order && len(other.arrivals) > 0 && other.arrivals[0].n > earlier.n && other.arrivals[0].n < again.n
	})
	frozen := slices.ContainsFunc(r.freezes, func(p period) bool {
		sentByIt := p.member == earlier.member && !earlier.began.After(p.from)
		return t.at.Before(p.from) && again.began.After(p.from) && (sentByIt || !overNewer)
	})
	return t.service == orderedByKey && (frozen || overlap(r.outages, t.at, again.began))
}

// outdated reports whether a call began after the fleet must have known that its task was superseded or cancelled.
func (r *record) outdated(t *drawnTask, a arrival, all []*drawnTask) bool {
	known := func(since time.Time) bool {
		return since.Before(a.began) && !r.cutOff(since, a.began)
	}
	return t.key != "" && (slices.ContainsFunc(all, func(later *drawnTask) bool {
		return later.n > t.n && later.advances(t.key) && known(later.at.Add(spreadTime))
	}) || slices.ContainsFunc(r.cancels, func(p period) bool {
		return p.subject == t.service+t.key && p.from.After(t.at) && known(p.to)
	}))
}

// forgotten reports whether a call ended after Forget had returned for its task's shopper.
func (r *record) forgotten(t *drawnTask, a arrival) bool {
	return slices.ContainsFunc(r.confirmed, func(p period) bool {
		return p.subject == t.shopper() && t.at.Before(p.from) && a.ended.After(p.to) && !r.cutOff(p.from, a.began)
	})
}

// due returns a task's place in its key's order.
func (t *drawnTask) due() time.Time {
	if t.delay == 0 {
		return t.at
	}
	return t.at.Add(t.delay + time.Second - 1).Truncate(time.Second)
}

func (r *record) checkOrder(t *testing.T, tasks []*drawnTask) {
	t.Helper()
	arrived := slices.DeleteFunc(slices.Clone(tasks), func(task *drawnTask) bool { return len(task.arrivals) == 0 })
	slices.SortFunc(arrived, func(a, b *drawnTask) int { return cmp.Or(a.due().Compare(b.due()), a.n-b.n) })
	for i, later := range arrived {
		for _, earlier := range arrived[:i] {
			if earlier.order == later.order && earlier.arrivals[0].n > later.arrivals[0].n && !r.mayOvertake(later, earlier) {
				t.Errorf("%v\novertook %v", later, earlier)
				break
			}
		}
	}
}

// mayOvertake is "Order cannot hold".
func (r *record) mayOvertake(later, earlier *drawnTask) bool {
	from, to := earlier.at, later.arrivals[0].began
	apart := later.due().Sub(earlier.due())
	if earlier.delay > 0 && later.delay == 0 && apart < 3*time.Second || earlier.delay == 0 && later.delay > 0 && apart < budget {
		return true
	}
	// A task takes over 250 ms to the queue if its process is frozen, or only memory takes it.
	frozen := slices.ContainsFunc(r.freezes, func(p period) bool { return p.overlaps(from, to) && p.from.Sub(from) < budget })
	return frozen || overlap(slices.Concat(r.outages, r.fulls), from.Add(-spreadTime), to)
}

func (r *record) checkCounts(t *testing.T, tasks []*drawnTask, lettersErased int64, got runner.ServiceStatus) {
	t.Helper()
	want := runner.Counts{Accepted: int64(len(tasks)), Dead: -lettersErased, Dropped: lettersErased}
	for _, task := range tasks {
		if len(task.outcomes) > 1 {
			_, purged := task.endedAs("queue_purged") // A reader that no store has room for cannot give its tasks back.
			_, forgotten := task.endedAs("forgotten")
			last := task.outcomes[1].at
			assert.True(t, r.cutOff(task.at, last) || (purged || forgotten) && overlap(r.fulls, task.at, last), "it ended twice: %v", task)
		}
		for _, o := range task.outcomes {
			*map[runner.Fate]*int64{runner.FateDelivered: &want.Delivered, runner.FateDead: &want.Dead, runner.FateDropped: &want.Dropped}[o.fate]++
		}
	}
	assert.Zero(t, got.Tasks.Queued+got.Scheduled, "the queue drains")
	if !r.countsLost {
		assert.Equal(t, want, got.Tasks)
	}
}
