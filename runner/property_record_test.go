package runner_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// mood is how a vendor answers. Nil takes everything at once.
type mood func(context.Context, []string) error

// The first healthyMoods take every task.
const healthyMoods = 5

var moods = []mood{
	nil, nil, nil, takes(50 * time.Millisecond), takes(time.Second), hang, always(errDown), always(runner.Throttled(errDown, 7*time.Second)),
	always(runner.Throttled(errDown, 0)), always(runner.Throttled(errDown, time.Second)), always(fromAnyAPI(404)), always(breaker.ErrOpen),
	func(_ context.Context, batch []string) error { // It fails some tasks, whatever their attempt.
		if id := batch[0]; id[len(id)-1]%4 == 0 {
			return errDown
		}
		return nil
	},
}

// drawnTask is a task of the property test, and what became of it. Its payload is its id.
type drawnTask struct {
	id, service                    string
	n, member                      int // n counts the tasks in the order of their deferring
	key, supersedes, unique, order string
	delay                          time.Duration
	priority                       int
	durable, named, alone          bool
	rejected                       bool  // The vendor never takes it.
	fails                          error // The vendor answers so to any call with it, until the world settles.

	at       time.Time
	refused  bool
	arrivals []arrival
	outcomes []outcome
}

func (t *drawnTask) String() string {
	return fmt.Sprintf("%s (%s, member %d, key %q, supersedes %q, unique %q, order %q, delay %v, durable %t, deferred %s, arrivals %v, outcomes %v)",
		t.id, t.service, t.member, t.key, t.supersedes, t.unique, t.order, t.delay, t.durable, clockTime(t.at), t.arrivals, t.outcomes)
}

// aboutDrawn takes the last digit of a task's id for its shopper.
func aboutDrawn(id string) runner.Shopper { return runner.Shopper{UserIDs: []string{id[len(id)-1:]}} }

func (t *drawnTask) shopper() string { return aboutDrawn(t.id).UserIDs[0] }

// partitionOfDrawn cuts across all keys. The mood that fails some tasks fails all of partition 0.
func partitionOfDrawn(id string) string { return fmt.Sprint(id[len(id)-1] % 4) }

func clockTime(t time.Time) string { return t.Format("04:05.000") }

// arrival is a call that the vendor took.
type arrival struct {
	n, member    int // n counts all arrivals
	began, ended time.Time
}

func (a arrival) String() string { return fmt.Sprintf("from %d at %s", a.member, clockTime(a.began)) }

type outcome struct {
	fate   runner.Fate
	reason string
	at     time.Time
}

func (o outcome) String() string {
	return fmt.Sprintf("%s %s at %s", o.fate, o.reason, clockTime(o.at))
}

// period is a time in which something was so. It has no end while it lasts.
type period struct {
	from, to time.Time
	subject  string // a service, a service and a key, or a shopper
	member   int
}

func (p period) String() string {
	return fmt.Sprintf("%s to %s (%s %d)", clockTime(p.from), clockTime(p.to), p.subject, p.member)
}

func (p period) overlaps(from, to time.Time) bool {
	return !to.Before(p.from) && (p.to.IsZero() || !from.After(p.to))
}

// record is all that the property test did and saw.
type record struct {
	mu       sync.Mutex
	moods    map[string]mood
	tasks    []*drawnTask
	byID     map[string]*drawnTask
	arrivals int
	wrong    []string // what a call showed to be wrong at once

	cancels, purges, stops, freezes, outages, fulls []period
	// erasures are all calls of Forget, and confirmed those that every process confirmed.
	erasures, confirmed []period
	lettersErased       map[string]int64 // by service
	// countsLost says that a process stopped while the ledger was unavailable.
	countsLost bool
	settling   bool
}

func newRecord() *record {
	return &record{moods: map[string]mood{}, byID: map[string]*drawnTask{}, lettersErased: map[string]int64{}}
}

func (r *record) locked(fn func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn()
}

// add names a task that is about to be deferred, and returns its options.
func (r *record) add(t *drawnTask) []runner.Option {
	r.locked(func() {
		t.n, t.at = len(r.tasks), time.Now()
		t.id = fmt.Sprint("task", t.n)
		r.tasks, r.byID[t.id] = append(r.tasks, t), t
	})
	opts := []runner.Option{
		runner.GeneratedID(t.id), runner.Priority(t.priority), runner.Key(t.key), runner.Supersedes(t.supersedes),
		runner.Unique(t.unique, uniqueForARun), runner.InOrder(t.order), runner.After(t.delay),
	}
	for _, o := range []struct {
		drawn  bool
		option runner.Option
	}{{t.named, runner.ID(t.id)}, {t.durable, runner.Durable()}, {t.alone, runner.Alone()}} {
		if o.drawn {
			opts = append(opts, o.option)
		}
	}
	return opts
}

func (r *record) deferred(t *drawnTask, err error) { r.locked(func() { t.refused = err != nil }) }

func (r *record) setMood(service string, m mood) { r.locked(func() { r.moods[service] = m }) }

func (r *record) checkOnePartition(batch []string) {
	if slices.ContainsFunc(batch, func(id string) bool { return partitionOfDrawn(id) != partitionOfDrawn(batch[0]) }) {
		r.locked(func() { r.wrong = append(r.wrong, fmt.Sprint("tasks ", batch, " are of several partitions")) })
	}
}

// call is the vendor.
func (r *record) call(ctx context.Context, service string, member int, batch []string) error {
	var answer mood
	r.locked(func() {
		if !slices.Equal(batch, runner.IDs(ctx)) {
			r.wrong = append(r.wrong, fmt.Sprint("tasks ", batch, " have the ids ", runner.IDs(ctx)))
		}
		answer = r.moods[service]
		for _, id := range batch {
			if r.byID[id].alone && len(batch) > 1 {
				r.wrong = append(r.wrong, id+" is not alone")
			}
			if err := r.byID[id].fails; err != nil && !r.settling {
				answer = always(err)
			}
			if r.byID[id].rejected {
				answer = always(runner.Rejected(errDown))
			}
		}
	})
	began := time.Now()
	if answer != nil {
		if err := answer(ctx, batch); err != nil {
			return err
		}
	}
	r.locked(func() {
		for _, id := range batch {
			r.arrivals++
			r.byID[id].arrivals = append(r.byID[id].arrivals, arrival{r.arrivals, member, began, time.Now()})
		}
	})
	return nil
}

func (r *record) ended(o runner.Outcome) {
	r.locked(func() { r.byID[o.ID].outcomes = append(r.byID[o.ID].outcomes, outcome{o.Fate, o.Reason, time.Now()}) })
}

func (r *record) cancelled(service, key string, begun time.Time) {
	r.cancels = append(r.cancels, period{from: begun, to: time.Now(), subject: service + key})
}

func (r *record) purged(service string, begun time.Time) {
	r.purges = append(r.purges, period{from: begun, to: time.Now(), subject: service})
}

func (r *record) forgot(shopper string, begun time.Time, result runner.Erasure, err error) {
	for service, found := range result.Services {
		r.lettersErased[service] += int64(found.DeadLetters)
	}
	p := period{from: begun, to: time.Now(), subject: shopper}
	if r.erasures = append(r.erasures, p); err == nil && len(result.Unconfirmed) == 0 {
		r.confirmed = append(r.confirmed, p)
	}
}

func (r *record) thawed(member int, begun time.Time) {
	r.freezes = append(r.freezes, period{from: begun, to: time.Now(), member: member})
}

func (r *record) troubleBegins(outage bool) {
	if outage {
		r.outages = append(r.outages, period{from: time.Now()})
	} else {
		r.fulls = append(r.fulls, period{from: time.Now()})
	}
}

func (r *record) troubleEnds() {
	for _, periods := range [][]period{r.outages, r.fulls} {
		for i := range periods {
			if periods[i].to.IsZero() {
				periods[i].to = time.Now()
			}
		}
	}
}

func (r *record) stopping(member int) {
	r.stops = append(r.stops, period{from: time.Now(), to: time.Now(), member: member})
	r.countsLost = r.countsLost || overlap(r.outages, time.Now().Add(-2*time.Second), time.Now())
}

func overlap(periods []period, from, to time.Time) bool {
	return slices.ContainsFunc(periods, func(p period) bool { return p.overlaps(from, to) })
}
