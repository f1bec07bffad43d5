package writer_test

import (
	"context"
	"fmt"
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
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/writer"
)

var (
	shop  = &model.Service{Name: "shop"}
	other = &model.Service{Name: "other"}
)

// fixture is a running writer, and a record of what it did.
type fixture struct {
	*writer.Writer

	mu     sync.Mutex
	full   string // the service whose bundles are refused
	events []string
}

func run(t *testing.T, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		f, group := &fixture{}, syncx.NewGroup()
		f.Writer = writer.New(writer.Config{
			Put: f.put, Finish: f.finish,
			BeforeWrite: func(context.Context, []*model.Task) {}, AfterWrite: func(context.Context, []*model.Task, time.Time) {},
			AddDead: func(context.Context, []*model.Task, bool) error { return nil },
		})
		group.Go(f.Run)
		test(t, f)
		group.Stop()
		<-group.Idle()
	})
}

func (f *fixture) put(_ context.Context, bundles []*backend.Bundle, durable bool) (refused []*backend.Bundle, err error) {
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
		f.events = append(f.events, event)
	}
	return refused, err
}

func (f *fixture) finish(tasks []*model.Task, fate model.Fate, reason string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, t := range tasks {
		f.events = append(f.events, fmt.Sprint(t.ID, " ", fate, ": ", reason))
	}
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
	f.mu.Lock()
	defer f.mu.Unlock()
	events, f.events = f.events, nil
	return events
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
		f.Add(tasks(shop, "a"))
		assert.Equal(t, []string{"shop bundle a"}, f.after(0))
		f.Add(tasks(shop, "b"))
		f.Add(tasks(other, "x"))
		f.Add(tasks(shop, "c"))
		assert.Equal(t, []string{"shop bundle bc", "other bundle x"}, f.after(time.Second))
	})
}

func TestDueTimesAndDeadLettersAreStoredApart(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		all := tasks(shop, "abcd")
		all[1].Due, all[2].Cause = time.Now().Add(time.Hour), &model.Cause{Reason: model.ReasonRejected}
		f.Add(all)
		assert.ElementsMatch(t, []string{"shop bundle ad", "shop bundle b", "c dead: rejected"}, f.after(0))
	})
}

func TestAFullQueueDelaysOnlyItsOwnService(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.refuse("shop")
		f.Add(append(tasks(shop, "ab"), tasks(other, "x")...))
		assert.Equal(t, []string{"other bundle x"}, f.after(time.Second))
		f.refuse("")
		assert.Equal(t, []string{"shop bundle ab"}, f.after(time.Second))
	})
}

func TestCommitReportsWhetherItsTasksAreStored(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		require.NoError(t, f.Commit(tasks(shop, "ab")))
		assert.Equal(t, []string{"shop bundle ab, durable"}, f.after(0))
		f.refuse("shop")
		require.ErrorIs(t, f.Commit(tasks(shop, "c")), model.ErrUnavailable)
		assert.Equal(t, []string{"c dropped: not_stored"}, f.after(time.Second))
	})
}

func TestAFullBufferDropsTheLowestPriority(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		f.refuse("shop")
		all := tasks(shop, "abc")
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
		all := tasks(shop, "ab")
		all[1].Lease = model.NewLease(1, true, new(atomic.Int64))
		f.Add(all)
		f.after(0)
		f.Close()
		assert.Equal(t, []string{"a dropped: shutdown"}, f.after(0))
		assert.True(t, all[1].Lease.Abandoned())
		assert.ErrorIs(t, f.Commit(tasks(shop, "c")), model.ErrClosed)
	})
}

func TestACommitFollowsTheWaitingTasksOfAnOrderedServiceOnly(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		ordered := &model.Service{Name: "ordered", Ordered: true}
		f.Add(tasks(shop, "a"))
		f.after(0)
		f.Add(tasks(shop, "b"))
		require.NoError(t, f.Commit(tasks(shop, "c")))
		assert.Equal(t, []string{"shop bundle c, durable", "shop bundle b"}, f.after(0))
		f.Add(tasks(ordered, "d"))
		require.NoError(t, f.Commit(tasks(ordered, "e")))
		assert.Equal(t, []string{"ordered bundle d", "ordered bundle e, durable"}, f.after(0))
	})
}
