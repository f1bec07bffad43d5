package dispatch_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/dispatch"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/modeltest"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// fixture is a running dispatcher whose calls each take a second and succeed.
type fixture struct {
	*dispatch.Dispatcher
	sink    modeltest.Sink
	service *model.Service
	breaker *breaker.Breaker

	mu    sync.Mutex
	calls []string // each is the ids of a batch
}

func run(t *testing.T, s model.Service, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		s.Name, s.Timeout, s.Budget, s.MaxAge = "shop", 3*time.Second, 10*time.Second, time.Hour
		breakers, err := breaker.NewRegistry(breaker.Config{Logger: slog.New(slog.DiscardHandler)})
		require.NoError(t, err)
		defer breakers.Close()
		f, calls := &fixture{service: &s}, syncx.NewGroup()
		s.Sink = &f.sink
		f.breaker, err = breakers.Get(s.Name)
		require.NoError(t, err)
		f.Dispatcher = dispatch.New(dispatch.Config{
			Service: &s, Breaker: f.breaker, Calls: calls, Call: f.call, MaxCallTime: s.Timeout,
		})
		calls.Go(f.Run)
		test(t, f)
		calls.Stop()
		<-calls.Idle()
	})
}

func (f *fixture) call(_ context.Context, c *dispatch.Call) model.Result {
	f.mu.Lock()
	f.calls = append(f.calls, strings.Join(modeltest.IDs(c.Batch), ""))
	f.mu.Unlock()
	time.Sleep(time.Second)
	result := model.Result{Tasks: c.Batch, Succeeded: true}
	c.Done(&result)
	return result
}

// after lets time pass, and returns the calls that have started and the tasks passed to the writer.
func (f *fixture) after(d time.Duration) (calls, stored []string) {
	time.Sleep(d)
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.calls, f.sink.Stored()
}

// tasks returns a task for each letter.
func (f *fixture) tasks(letters string) (tasks []*model.Task) {
	for _, id := range letters {
		tasks = append(tasks, &model.Task{Task: bundle.Task{ID: string(id), Since: time.Now().UnixMilli()}, Service: f.service})
	}
	return tasks
}

func (f *fixture) add(tasks []*model.Task) { f.Add(tasks, time.Now().Add(f.service.Budget)) }

func (f *fixture) lease(letters string) *model.Lease {
	tasks, lease := f.tasks(letters), model.NewLease(len(letters), true, new(atomic.Int64))
	for _, t := range tasks {
		t.Lease = lease
	}
	f.AddLeased(tasks)
	return lease
}

func (f *fixture) trip(t *testing.T) {
	t.Helper()
	for range 3 {
		require.Error(t, f.breaker.Do(t.Context(), func(context.Context) error { return errors.New("down") }))
	}
}

func TestBatchesFollowPriorityWithinTheConcurrency(t *testing.T) {
	run(t, model.Service{BatchSize: 2, Concurrency: 1}, func(t *testing.T, f *fixture) {
		tasks := f.tasks("abcde")
		tasks[4].Priority = 1
		f.add(tasks)
		calls, _ := f.after(0)
		assert.Equal(t, []string{"ea"}, calls)
		calls, _ = f.after(5 * time.Second)
		assert.Equal(t, []string{"ea", "bc", "d"}, calls)
	})
}

func TestAKeyIsInOneCallAtATime(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 8}, func(t *testing.T, f *fixture) {
		tasks := f.tasks("abc")
		tasks[0].Keys = strings.Repeat("k", bundle.KeySize)
		tasks[1].Keys = tasks[0].Keys
		f.add(tasks)
		calls, _ := f.after(900 * time.Millisecond)
		assert.ElementsMatch(t, []string{"a", "c"}, calls)
		calls, _ = f.after(200 * time.Millisecond)
		assert.Equal(t, "b", calls[2])
	})
}

func TestATaskWhoseTimeoutNoLongerFitsTheBudgetIsQueued(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1}, func(t *testing.T, f *fixture) {
		f.Add(f.tasks("abcd"), time.Now().Add(4500*time.Millisecond))
		calls, stored := f.after(time.Minute)
		assert.Equal(t, []string{"a", "b"}, calls)
		assert.Equal(t, []string{"c", "d"}, stored)
	})
}

func TestTheRateLimitSpacesCalls(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 8, RatePerSecond: 2}, func(t *testing.T, f *fixture) {
		f.add(f.tasks("abcdef"))
		calls, _ := f.after(1100 * time.Millisecond)
		assert.Equal(t, []string{"a", "b", "c"}, calls)
	})
}

func TestAnOpenBreakerQueuesFreshTasksAndProbesWithOneLeasedTask(t *testing.T) {
	run(t, model.Service{BatchSize: 10, Concurrency: 8}, func(t *testing.T, f *fixture) {
		f.trip(t)
		f.add(f.tasks("ab"))
		f.lease("xyz")
		calls, stored := f.after(time.Second)
		assert.Empty(t, calls)
		assert.Equal(t, []string{"a", "b"}, stored)
		calls, _ = f.after(time.Minute)
		assert.Equal(t, []string{"x", "yz"}, calls)
	})
}

func TestRevokeReturnsTheTasksThatStillWait(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1}, func(t *testing.T, f *fixture) {
		lease := f.lease("abc")
		f.after(0)
		assert.Equal(t, []string{"b", "c"}, modeltest.IDs(f.Revoke(lease)))
		calls, _ := f.after(time.Minute)
		assert.Equal(t, []string{"a"}, calls)
	})
}

func TestAClosedDispatcherQueuesWhatWaitsAndWhatComes(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1}, func(t *testing.T, f *fixture) {
		f.add(f.tasks("ab"))
		f.after(0)
		f.Close()
		f.add(f.tasks("c"))
		calls, stored := f.after(time.Minute)
		assert.Equal(t, []string{"a"}, calls)
		assert.Equal(t, []string{"b", "c"}, stored)
	})
}

func TestABreakerThatOpensDuringACallStopsTheNext(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1}, func(t *testing.T, f *fixture) {
		f.add(f.tasks("abcd"))
		f.after(1500 * time.Millisecond)
		f.trip(t)
		calls, stored := f.after(time.Second)
		assert.Equal(t, []string{"a", "b"}, calls)
		assert.Equal(t, []string{"c", "d"}, stored)
	})
}

func TestACallThatFreesSeveralKeysLetsSeveralStart(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 2}, func(t *testing.T, f *fixture) {
		tasks, x, y := f.tasks("abc"), model.Digest("x"), model.Digest("y")
		tasks[0].Keys, tasks[1].Keys, tasks[2].Keys = x+y, x, y
		f.add(tasks)
		calls, _ := f.after(1500 * time.Millisecond)
		assert.ElementsMatch(t, []string{"a", "b", "c"}, calls)
	})
}

func TestAnOverdueTaskThatComesBackIsQueuedWhileCallsGoOn(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1}, func(t *testing.T, f *fixture) {
		f.lease("abcdef")
		f.after(time.Second / 2)
		late := f.tasks("z")
		late[0].StartBy = time.Now()
		f.Return(late, nil)
		_, stored := f.after(time.Second)
		assert.Equal(t, []string{"z"}, stored)
	})
}

func TestAnOverdueTaskLeavesWithTheLaterTasksOfItsKey(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1, Ordered: true}, func(t *testing.T, f *fixture) {
		f.add(f.tasks("x"))
		f.after(0)
		tasks := f.tasks("ab")
		tasks[0].Extend().OrderKey, tasks[1].Extend().OrderKey = "key", "key"
		f.Add(tasks[:1], time.Now().Add(f.service.Timeout+time.Second-time.Millisecond))
		f.add(tasks[1:])
		calls, _ := f.after(time.Minute)
		assert.Equal(t, []string{"x"}, calls)
		assert.Equal(t, []string{"store ab"}, f.sink.Events())
	})
}

func TestNoCallStartsThatCouldOutlastTheLeaseOnALog(t *testing.T) {
	run(t, model.Service{BatchSize: 1, Concurrency: 1}, func(t *testing.T, f *fixture) {
		lease := model.NewLease(3, true, new(atomic.Int64))
		lease.Tenure = new(model.Tenure)
		lease.Tenure.Extend(time.Now().Add(f.service.Timeout + 1500*time.Millisecond))
		tasks := f.tasks("abc")
		for _, t := range tasks {
			t.Lease = lease
		}
		f.AddLeased(tasks)
		calls, _ := f.after(time.Minute)
		assert.Equal(t, []string{"a", "b"}, calls)
	})
}
