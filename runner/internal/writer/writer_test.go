package writer_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/modeltest"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/writer"
)

// fixture is a running writer, and a record of what it did.
type fixture struct {
	*writer.Writer
	sink        modeltest.Sink
	shop, other *model.Service

	mu   sync.Mutex
	full string // the service whose bundles are refused
}

type deadLetters struct{}

func (deadLetters) Add(context.Context, []*model.Task, bool) error { return nil }

func run(t *testing.T, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		f, group := &fixture{}, syncx.NewGroup()
		f.shop, f.other = &model.Service{Name: "shop", Sink: &f.sink}, &model.Service{Name: "other", Sink: &f.sink}
		f.Writer = writer.New(writer.Config{Queue: f, Dead: deadLetters{}})
		group.Go(f.Run)
		test(t, f)
		group.Stop()
		<-group.Idle()
	})
}

func (f *fixture) Put(_ context.Context, bundles []*backend.Bundle, durable bool) (refused []*backend.Bundle, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, b := range bundles {
		if b.Service == f.full {
			refused, err = append(refused, b), backend.ErrFull
			continue
		}
		tasks, _ := bundle.Decode(b.Data)
		event := b.Service + " bundle "
		for _, t := range tasks {
			event += t.ID
		}
		if durable {
			event += ", durable"
		}
		f.sink.Record(event)
	}
	return refused, err
}

func (f *fixture) commit(tasks []*model.Task) error {
	commit := model.NewCommit(tasks, false)
	f.Add(tasks)
	f.Wake()
	return commit.Wait()[tasks[0]]
}

func (f *fixture) refuse(service string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.full = service
}

// after lets time pass, and returns what has happened since the last call.
func (f *fixture) after(d time.Duration) (events []string) {
	time.Sleep(d)
	synctest.Wait()
	return f.sink.Events()
}

// tasks returns a task for each letter.
func tasks(s *model.Service, letters string) (tasks []*model.Task) {
	for _, id := range letters {
		tasks = append(tasks, &model.Task{Task: bundle.Task{ID: string(id)}, Service: s})
	}
	return tasks
}

func TestTasksThatArriveDuringAPauseShareABundle(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.Add(tasks(f.shop, "a"))
		assert.Equal(t, []string{"shop bundle a"}, f.after(0))
		f.Add(tasks(f.shop, "b"))
		f.Add(tasks(f.other, "x"))
		f.Add(tasks(f.shop, "c"))
		assert.Equal(t, []string{"shop bundle bc", "other bundle x"}, f.after(time.Second))
	})
}

func TestDueTimesAndDeadLettersAreStoredApart(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		all := tasks(f.shop, "abcd")
		all[1].Due, all[2].Cause = time.Now().Add(time.Hour), &model.Cause{Reason: model.ReasonRejected}
		f.Add(all)
		assert.ElementsMatch(t, []string{"shop bundle ad", "shop bundle b", "c dead: rejected"}, f.after(0))
	})
}

func TestAFullQueueDelaysOnlyItsOwnService(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.refuse("shop")
		f.Add(append(tasks(f.shop, "ab"), tasks(f.other, "x")...))
		assert.Equal(t, []string{"other bundle x"}, f.after(time.Second))
		f.refuse("")
		assert.Equal(t, []string{"shop bundle ab"}, f.after(time.Second))
	})
}

func TestCommitReportsWhetherItsTasksAreStored(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		require.NoError(t, f.commit(tasks(f.shop, "ab")))
		assert.Equal(t, []string{"shop bundle ab, durable"}, f.after(0))
		f.refuse("shop")
		require.ErrorIs(t, f.commit(tasks(f.shop, "c")), model.ErrUnavailable)
		assert.Equal(t, []string{"c dropped: not_stored"}, f.after(time.Second))
	})
}

func TestAFullBufferDropsTheLowestPriority(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.refuse("shop")
		all := tasks(f.shop, "abc")
		for i, priority := range []int{50, 10, 100} {
			all[i].Priority, all[i].Payload = priority, make([]byte, 25<<20)
		}
		f.Add(all)
		assert.Equal(t, []string{"b dropped: overload"}, f.after(0))
	})
}

func TestCloseDropsFreshTasksAndLeavesLeasedOnesInTheirBundle(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.refuse("shop")
		all := tasks(f.shop, "ab")
		all[1].Lease = model.NewLease(1, true, new(atomic.Int64))
		f.Add(all)
		f.after(0)
		f.Close()
		assert.Equal(t, []string{"a dropped: shutdown"}, f.after(0))
		assert.True(t, all[1].Lease.Abandoned())
		assert.ErrorIs(t, f.commit(tasks(f.shop, "c")), model.ErrClosed)
	})
}

func TestACommitFollowsTheWaitingTasksOfAnOrderedServiceOnly(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		ordered := &model.Service{Name: "ordered", Ordered: true, Sink: &f.sink}
		f.Add(tasks(f.shop, "a"))
		f.after(0)
		f.Add(tasks(f.shop, "b"))
		require.NoError(t, f.commit(tasks(f.shop, "c")))
		assert.Equal(t, []string{"shop bundle c, durable", "shop bundle b"}, f.after(0))
		f.Add(tasks(ordered, "d"))
		require.NoError(t, f.commit(tasks(ordered, "e")))
		assert.Equal(t, []string{"ordered bundle d", "ordered bundle e, durable"}, f.after(0))
	})
}

func TestATaskFromALogIsNotStoredAfterItsLeaseHasRunOut(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.refuse("shop")
		all, lease := tasks(f.shop, "a"), model.NewLease(1, true, new(atomic.Int64))
		all[0].Lease, lease.Tenure = lease, new(model.Tenure)
		lease.Tenure.Extend(time.Now().Add(time.Second))
		f.Add(all)
		f.after(time.Second)
		f.refuse("")
		assert.Empty(t, f.after(time.Second))
		assert.True(t, lease.Abandoned())
	})
}

func TestACommitsTasksKeepTheirOrderWhateverTheirPriorities(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		all := append(tasks(f.other, "xy"), tasks(f.shop, "ab")...)
		for i, since := range []int64{1, 4, 2, 3} {
			all[i].Since = since
		}
		all[3].Priority = 100
		require.NoError(t, f.commit(all))
		assert.Equal(t, []string{"other bundle xy, durable", "shop bundle ab, durable"}, f.after(0))
	})
}
