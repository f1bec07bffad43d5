package runner_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
)

// aboutUser reads a task of the form "USER/anything".
func aboutUser(task string) runner.Shopper {
	if user, _, named := strings.Cut(task, "/"); named {
		return runner.Shopper{UserIDs: []string{user}}
	}
	return runner.Shopper{}
}

func (p *process) forget(user string) runner.Erased {
	p.t.Helper()
	result, err := p.Forget(p.t.Context(), runner.Shopper{UserIDs: []string{user}})
	require.NoError(p.t, err)
	assert.Empty(p.t, result.Unconfirmed)
	return result.Services["shop"]
}

func forgetful(q runner.Queue, mode runner.Mode) setup {
	return setup{Config: runner.Config{Queue: q, Mode: mode}, Service: runner.Service[string]{About: aboutUser}}
}

func TestForgetRemovesWaitingScheduledAndDeadTasks(t *testing.T) {
	t.Parallel()
	for _, ordered := range []bool{false, true} {
		t.Run(fmt.Sprint("ordered=", ordered), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				s := forgetful(memqueue.New(1<<20), runner.ModeInline)
				s.Service.Ordered = ordered
				p := start(t, s)
				p.vendor.set(always(runner.Rejected(errDown)))
				p.request([]string{"ann/dead", "bob/dead"})
				pass(time.Second)
				p.vendor.set(always(errDown))
				p.trip()
				p.request([]string{"bob/1", "ann/1", "nobody's", "bob/2", "ann/2", "bob/3"}, runner.InOrder("all"))
				p.request([]string{"ann/scheduled", "bob/scheduled"}, runner.After(time.Hour))
				pass(time.Second)

				assert.Equal(t, runner.Erased{Tasks: 3, DeadLetters: 1, Unchecked: 1}, p.forget("ann"))

				p.one("ann/later", runner.InOrder("all"))
				p.one("ann/later scheduled", runner.After(90*time.Minute))
				p.vendor.set(nil)
				pass(2 * time.Hour)
				want := []string{"bob/1", "nobody's", "bob/2", "bob/3", "ann/later", "bob/scheduled", "ann/later scheduled"}
				if sameItems(t, want, p.vendor.taken()); ordered {
					assert.Equal(t, want, p.vendor.taken())
				}
				assert.Equal(t, runner.Counts{Accepted: 12, Delivered: 7, Dead: 1, Dropped: 4}, p.status().Tasks)
				assert.Equal(t, map[string]int64{"forgotten": 4}, p.status().Dropped)
				assert.NotContains(t, p.logs.String(), "ann")
			})
		})
	}
}

func TestForgetReachesWhatAnotherProcessHolds(t *testing.T) {
	bubble(t, func(t *testing.T) {
		q := memqueue.New(1 << 20)
		operator := start(t, forgetful(q, runner.ModeQueue))
		operator.request(append(items("bob/", 30), "ann/leased"))
		slow := forgetful(q, runner.ModeInline)
		slow.Service.RatePerSecond = 1
		worker := start(t, slow)
		request, end := worker.Begin(t.Context())
		require.NoError(t, worker.lane.Defer(request, "ann/in a request"))
		require.NoError(t, worker.lane.Defer(request, "ann/to be scheduled", runner.After(time.Minute)))
		pass(time.Second)

		assert.Equal(t, runner.Erased{Held: 1}, operator.forget("ann"))

		end()
		pass(time.Second)
		assert.Zero(t, worker.status().Scheduled)
		pass(time.Hour)
		sameItems(t, items("bob/", 30), worker.vendor.taken())
		assert.Equal(t, map[string]int64{"forgotten": 3}, worker.status().Dropped)
	})
}

func TestForgetWaitsForACallAndKeepsNothingOfItsFailure(t *testing.T) {
	bubble(t, func(t *testing.T) {
		q := memqueue.New(1 << 20)
		patient := forgetful(q, runner.ModeInline)
		patient.Service.Timeout = 8 * time.Second
		operator, worker := start(t, forgetful(q, runner.ModeQueue)), start(t, patient)
		worker.vendor.set(func(context.Context, []string) error {
			time.Sleep(7 * time.Second)
			return runner.Rejected(errDown)
		})
		began := time.Now()
		worker.one("ann/in a call")
		pass(time.Millisecond)

		operator.forget("ann")

		assert.GreaterOrEqual(t, time.Since(began), 7*time.Second)
		assert.Empty(t, worker.dead())
	})
}

func TestForgetNamesWhatItCannotReach(t *testing.T) {
	bubble(t, func(t *testing.T) {
		q := memqueue.New(1 << 20)
		p := start(t, setup{Config: runner.Config{Queue: q, Mode: runner.ModeQueue}})
		p.request([]string{"ann/1", "bob/1"})
		_, err := q.Announce(t.Context(), "id", []byte(`{"process":"an earlier release"}`), time.Hour)
		require.NoError(t, err)

		result, err := p.Forget(t.Context(), runner.Shopper{UserIDs: []string{"ann"}})

		require.NoError(t, err)
		assert.Equal(t, runner.Erasure{
			Services: map[string]runner.Erased{"shop": {Opaque: true, Unchecked: 2}}, Unconfirmed: []string{"an earlier release"},
		}, result)
	})
}

func TestAPanicInAboutHidesNoOtherTask(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := forgetful(memqueue.New(1<<20), runner.ModeQueue)
		s.Service.About = func(task string) runner.Shopper { return runner.Shopper{UserIDs: []string{task[:3]}} }
		p := start(t, s)
		p.request([]string{"x", "ann"})
		pass(time.Second)
		assert.Equal(t, runner.Erased{Tasks: 1, Unchecked: 1}, p.forget("ann"))
	})
}

func TestForgetRefusesAShopperThatItCannotUse(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		for want, shopper := range map[string]runner.Shopper{
			"give an e-mail address": {Emails: []string{" "}},
			"name@domain":            {Emails: []string{"Ann <ann@mail.example>"}},
			"6 digits":               {Phones: []string{"ann"}},
			"at most 100":            {UserIDs: items("ann", 101)},
		} {
			_, err := p.Forget(t.Context(), shopper)
			require.ErrorIs(t, err, runner.ErrInvalidShopper)
			require.ErrorContains(t, err, want)
			assert.NotContains(t, err.Error(), "ann")
		}
	})
}

// countingQueue counts the reads of the erasures.
type countingQueue struct {
	backend.Queue
	reads *[]time.Time
}

func (q countingQueue) Erasures(ctx context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error) {
	*q.reads = append(*q.reads, time.Now())
	return q.Queue.Erasures(ctx, id, record, ttl)
}

func TestOnlyTasksFromBeforeAnErasureAreExamined(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var reads []time.Time
		s := forgetful(countingQueue{memqueue.New(1 << 20), &reads}, runner.ModeInline)
		s.Service.About = func(task string) runner.Shopper {
			t.Errorf("%s was examined", task)
			return runner.Shopper{}
		}
		p := start(t, s)
		traffic := func() {
			p.request(items("fresh", 10))
			p.request(items("stored", 10), runner.Durable())
			pass(time.Minute)
		}
		traffic()
		assert.Empty(t, reads)

		p.forget("bob")
		before := slices.Clone(reads)
		traffic()
		assert.Equal(t, before, reads)
		assert.Len(t, p.vendor.taken(), 40)
	})
}
