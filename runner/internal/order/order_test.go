package order_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/order"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const maxSkipped = 600

// fixture is a running sequencer. It plays the dispatcher, which sends at once unless it is held.
type fixture struct {
	t         *testing.T
	store     *store
	stack     *tiers.Stack
	service   *model.Service
	reading   *syncx.Group
	sequencer *order.Sequencer
	start     time.Time

	mu      sync.Mutex
	held    bool
	waiting []*model.Task
	sent    []string
}

// store is a queue whose deletes can fail.
type store struct {
	*memqueue.Queue
	refusing atomic.Bool
}

func (s *store) Delete(ctx context.Context, service string, ids []string) error {
	if s.refusing.Load() {
		return errors.New("down")
	}
	return s.Queue.Delete(ctx, service, ids)
}

func run(t *testing.T, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{
			t: t, store: &store{Queue: memqueue.New(1 << 30)}, reading: syncx.NewGroup(), start: time.Now(),
			service: &model.Service{Name: "shop", Timeout: time.Second, Ordered: true},
		}
		f.stack = tiers.New(slog.New(slog.DiscardHandler), f.store)
		s := order.New(order.Config{
			Service: f.service, Queue: f.stack, Dispatcher: f, Derive: func(context.Context, []bundle.Task) {}, Released: new(atomic.Int64),
		})
		f.sequencer = s
		s.SetMaxSkipped(maxSkipped)
		f.reading.Go(s.Watch)
		f.reading.Go(func(ctx context.Context) { s.Run(ctx, true) })
		test(t, f)
		f.reading.Stop()
		<-f.reading.Idle()
	})
}

func (*fixture) Snapshot() model.Departures                         { return model.Departures{LeasedWritten: true} }
func (*fixture) SetBacklog(found bool, _ model.Departures) (_ bool) { return found }
func (*fixture) BeganQueueing() <-chan struct{}                     { return nil }

func (f *fixture) AddInOrder(send, store []*model.Task, _ model.Departures) bool {
	f.Store(store)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, t := range send {
		if f.held && len(f.sent) > 0 {
			f.waiting = append(f.waiting, t)
			continue
		}
		f.sent = append(f.sent, t.ID)
		t.Release()
	}
	return true
}

func (f *fixture) Revoke(...*model.Lease) (waiting []*model.Task) {
	f.mu.Lock()
	defer f.mu.Unlock()
	waiting, f.waiting = f.waiting, nil
	return waiting
}

func (f *fixture) Store(tasks []*model.Task) {
	var stored []*bundle.Task
	for _, t := range tasks {
		stored = append(stored, &t.Task)
	}
	f.put(true, stored...)
	for _, t := range tasks {
		t.Release()
	}
}

// task returns a task whose order key is the first letter of its id. It was deferred
// a number of microseconds after the test began.
func (f *fixture) task(id string, micros int64) *bundle.Task {
	stamp := f.start.UnixMicro() + micros
	return &bundle.Task{ID: id, Since: stamp / 1000, Stamp: stamp, Extra: &bundle.Extra{OrderKey: model.Digest(id[:1])}}
}

func (f *fixture) put(ordered bool, tasks ...*bundle.Task) {
	if len(tasks) > 0 {
		oldest := time.UnixMilli(slices.MinFunc(tasks, bundle.Compare).Since)
		_, err := f.store.Put(context.Background(), []*backend.Bundle{{Service: "shop", Data: bundle.Encode(tasks), Tasks: len(tasks), Oldest: oldest, Ordered: ordered}})
		assert.NoError(f.t, err)
	}
}

func (f *fixture) after(d time.Duration) []string {
	time.Sleep(d)
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.sent)
}

func (f *fixture) entries() []backend.Entry {
	entries, err := f.store.Entries(f.t.Context(), "shop", 1000)
	require.NoError(f.t, err)
	return entries
}

func TestBundlesAreMergedByTimeOnceNoOlderTaskCanArrive(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.put(true, f.task("a2", 2000), f.task("a4", 4000))
		assert.Empty(t, f.after(200*time.Millisecond))
		f.put(true, f.task("a3", 3000), f.task("a1", 1000))
		assert.Equal(t, []string{"a1", "a2", "a3", "a4"}, f.after(100*time.Millisecond))
		assert.Empty(t, f.entries())
	})
}

func TestMoreEntriesOfOneMillisecondThanAStepListsAreSorted(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		var want []string
		for n := range int64(500) {
			want = append(want, fmt.Sprint("a", n))
			f.put(true, f.task(fmt.Sprint("a", 499-n), 499-n))
		}
		assert.Equal(t, want, f.after(5*time.Second))
	})
}

func TestAFailedTaskBlocksItsKeyAndSmallEntriesBehindItArePacked(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		failed, want := f.task("a0", 0), []string{"b0", "a0"}
		failed.Extra.NotBefore = time.Now().Add(time.Minute).UnixMilli()
		f.put(true, failed)
		for n := int64(1); n < 300; n++ {
			want = append(want, fmt.Sprint("a", n))
			f.put(true, f.task(want[n+1], n*1000))
		}
		f.put(true, f.task("b0", 300_000))
		assert.Equal(t, []string{"b0"}, f.after(59*time.Second))
		assert.Less(t, len(f.entries()), 35)
		assert.Equal(t, want, f.after(2*time.Second))
	})
}

func TestALogWithTooManyBlockedEntriesSaysSoAndThenDrains(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		var want []string
		tooLargeToPack := make([]byte, model.MinBundleBytes/4)
		for n := range int64(maxSkipped) {
			task := f.task(fmt.Sprint("a", n), n*1000)
			task.Payload, task.Extra.NotBefore = tooLargeToPack, time.Now().Add(3*time.Second).UnixMilli()
			want = append(want, task.ID)
			f.put(true, task)
		}
		f.after(1500 * time.Millisecond)
		assert.False(t, f.sequencer.OverLimit(), "at the limit")
		f.put(true, f.task("b0", 1_000_000))
		assert.Empty(t, f.after(time.Second))
		assert.True(t, f.sequencer.OverLimit())
		assert.Equal(t, append(want, "b0"), f.after(5*time.Second))
		assert.False(t, f.sequencer.OverLimit())
	})
}

func TestAnOlderBundleOutsideTheLogIsAwaitedForALimitedTime(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.put(false, f.task("a0", 0))
		f.put(true, f.task("a1", 1000))
		assert.Empty(t, f.after(140*time.Second))
		assert.Equal(t, []string{"a1"}, f.after(15*time.Second))
	})
}

func TestAPauseLeavesTheLogWithExactlyTheUnsentTasks(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.mu.Lock()
		f.held = true
		f.mu.Unlock()
		f.put(true, f.task("a0", 0), f.task("a1", 1), f.task("a2", 2))
		require.Equal(t, []string{"a0"}, f.after(time.Second))

		resume, paused := order.Pause(t.Context(), f.stack, f.service)
		require.True(t, paused)
		require.Len(t, f.entries(), 1)
		assert.Equal(t, 2, f.entries()[0].Tasks)
		f.mu.Lock()
		f.held = false
		f.mu.Unlock()
		assert.Equal(t, []string{"a0"}, f.after(time.Minute))
		resume()
		assert.Equal(t, []string{"a0", "a1", "a2"}, f.after(time.Second))
	})
}

func TestAReaderDeletesWhatItHasSentBeforeItGivesUpTheLease(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.store.refusing.Store(true)
		f.put(true, f.task("a1", 1000))
		require.Equal(t, []string{"a1"}, f.after(1100*time.Millisecond))
		require.Len(t, f.entries(), 1)

		f.store.refusing.Store(false)
		f.stack.Recheck(t.Context())
		resume, paused := order.Pause(t.Context(), f.stack, f.service)
		defer resume()
		assert.True(t, paused)
		assert.Empty(t, f.entries())
	})
}
