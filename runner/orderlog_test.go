package runner_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// interleaved returns n items that take turns among the given number of keys.
func interleaved(keys, n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = fmt.Sprintf("%d-%d", i%keys, i)
	}
	return all
}

func TestManyOrderedTasksThatAreDueInOneSecondArriveInOrder(t *testing.T) {
	bubble(t, func(t *testing.T) {

		v := &vendor{answer: func(_ context.Context, batch []string) error {
			for i, item := range batch {
				batch[i] = strings.Clone(strings.TrimSpace(item))
			}
			return nil
		}}
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: orderedService, Vendor: v})
		sent, due, padding := interleaved(50, 20_000), time.Now().Add(time.Minute), strings.Repeat(" ", 2000)
		for chunk := range slices.Chunk(sent, 1000) {
			for _, item := range chunk {
				p.one(item+padding, runner.At(due))
			}
			pass(100 * time.Millisecond)
		}
		pass(2 * time.Minute)
		arrived := v.taken()
		require.Len(t, arrived, len(sent))
		assert.Equal(t, byKey(sent), byKey(arrived))
	})
}

func TestAFrozenReaderOfTheLogRepeatsNothingWhenItResumes(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, frozen, v := newDisk(), &freezer{}, &vendor{}
		service := runner.Service[string]{Ordered: true, OrderKey: keyOf}
		v.set(func(ctx context.Context, batch []string) error {
			if frozen.thawed.Load() != nil {
				return hang(ctx, batch)
			}
			return takes(100*time.Millisecond)(ctx, batch)
		})
		first := start(t, setup{Config: runner.Config{Queue: queue.seenBy(frozen), Spill: newDisk().seenBy(frozen)}, Service: service, Vendor: v})
		first.trip()
		sent := interleaved(50, 2000)
		first.request(sent)
		for len(v.taken()) < 100 {
			pass(time.Second)
		}
		frozen.freeze()
		second := start(t, setup{Config: runner.Config{Queue: queue}, Service: service})
		pass(time.Minute)
		before := len(v.taken()) + len(second.vendor.taken())
		require.Subset(t, append(v.taken(), second.vendor.taken()...), sent)

		frozen.thaw()
		pass(10 * time.Minute)
		assert.Equal(t, before, len(v.taken())+len(second.vendor.taken()))
	})
}

func TestABacklogThatIsSplitBetweenAFullQueueAndTheFileDrainsInOrder(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, spill := newDisk(), newDisk()
		sent, since := interleaved(10, 2500), time.Now().Add(-time.Hour).UnixMilli()
		// Each store has every other task, as after retries that only the file could take.
		for i, store := range []*disk{queue, spill} {
			var tasks []*bundle.Task
			for n := i * 10; n < len(sent); n++ {
				if n/10%2 == i {
					tasks = append(tasks, &bundle.Task{Payload: fmt.Appendf(nil, "%q", sent[n]), Since: since + int64(n)})
				}
			}
			for some := range slices.Chunk(tasks, 100) {
				b := &backend.Bundle{Service: "shop", Data: bundle.Encode(some), Tasks: len(some), Oldest: time.UnixMilli(some[0].Since), Ordered: true}
				_, err := store.Put(t.Context(), []*backend.Bundle{b})
				require.NoError(t, err)
			}
		}
		queue.setFull("shop", true)
		p := start(t, setup{Config: runner.Config{Queue: queue, Spill: spill}, Service: orderedService})
		pass(10 * time.Second)
		require.Len(t, p.vendor.taken(), len(sent))
		assert.Equal(t, byKey(sent), byKey(p.vendor.taken()))
	})
}

func TestTasksThatWaitForAFailedOneCostTheOthersLittle(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, since := newDisk(), time.Now().Add(-time.Hour).UnixMilli()
		waiting, retryAt := items("a-", 10_201), time.Now().Add(5*time.Minute).UnixMilli()
		for n, item := range waiting {
			task := &bundle.Task{Payload: fmt.Appendf(nil, "%q", item), Since: since + int64(n)}
			if n == 0 {
				task.Extend().NotBefore = retryAt
			}
			b := &backend.Bundle{Service: "shop", Data: bundle.Encode([]*bundle.Task{task}), Tasks: 1, Oldest: time.UnixMilli(task.Since), Ordered: true}
			_, err := queue.Queue.Put(t.Context(), []*backend.Bundle{b})
			require.NoError(t, err)
		}
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: orderedService})
		pass(time.Minute)
		queue.read.Store(0)
		for _, item := range items("b-", 100) {
			p.one(item)
			pass(100 * time.Millisecond)
		}
		pass(time.Second)
		assert.Equal(t, items("b-", 100), p.vendor.taken())
		assert.Less(t, queue.read.Load(), int64(3<<20))
		pass(5 * time.Minute)
		assert.Equal(t, waiting, byKey(p.vendor.taken())["a"])
	})
}

func TestALogThatIsWrittenAfterOrderWasTurnedOffDrainsWithinSeconds(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		worker := start(t, setup{Config: runner.Config{Queue: queue}})
		pass(time.Second)

		slow := &vendor{answer: takes(time.Second)}
		old := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{Ordered: true, OrderKey: keyOf}, Vendor: slow})
		for _, item := range items("a-", 20) {
			old.one(item, runner.Durable())
		}
		pass(3 * time.Second)
		require.NoError(t, old.stop(time.Minute))
		pass(4 * time.Second)
		sameItems(t, items("a-", 20), append(slow.taken(), worker.vendor.taken()...))
	})
}

func TestARestartWhileTheQueueIsUnavailableKeepsOrder(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, v := newDisk(), &vendor{}
		s := setup{Config: runner.Config{Queue: queue, Spill: newDisk()}, Service: orderedService, Vendor: v}
		p := start(t, s)
		p.trip()
		p.one("a-0")
		pass(5 * time.Second)
		queue.setDown(true)
		p.one("a-1")
		pass(5 * time.Second)
		require.NoError(t, p.stop(time.Minute))

		start(t, s)
		pass(time.Minute)
		queue.setDown(false)
		pass(time.Minute)
		assert.Equal(t, items("a-", 2), v.taken())
	})
}

// unreadLog is a queue whose ordered log lists nothing.
type unreadLog struct {
	*disk
	broken atomic.Bool
}

func (q *unreadLog) Entries(ctx context.Context, service string, limit int) ([]backend.Entry, error) {
	if q.broken.Load() {
		return nil, nil
	}
	return q.disk.Entries(ctx, service, limit)
}

func (p *process) problemCodes() (codes []string) {
	p.t.Helper()
	s, err := p.Status(p.t.Context())
	require.NoError(p.t, err)
	for _, problem := range s.Problems {
		codes = append(codes, problem.Code)
	}
	return codes
}

func TestABacklogThatDoesNotMoveIsAProblem(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := &unreadLog{disk: newDisk()}
		queue.broken.Store(true)
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: orderedService})
		p.one("a-0", runner.Durable())
		pass(5 * time.Minute)
		assert.Equal(t, []string{"stalled"}, p.problemCodes())

		queue.broken.Store(false)
		pass(70 * time.Second)
		assert.Empty(t, p.problemCodes())
	})
}

func TestABacklogThatMovesSlowlyOrWaitsForARetryIsNotStalled(t *testing.T) {
	for name, s := range map[string]setup{
		"slow":    {Service: runner.Service[string]{RatePerSecond: 0.05}},
		"retries": {Vendor: &vendor{answer: always(errDown)}, Breaker: breaker.Settings{Disabled: true}},
		"outage":  {Vendor: &vendor{answer: always(errDown)}},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				s.Queue = newDisk()
				p := start(t, s)
				p.request(items("a", 300))
				for range 60 {
					pass(time.Minute)
					require.NotContains(t, p.problemCodes(), "stalled")
				}
			})
		})
	}
}

func TestAPurgeAlsoRemovesWhatAReaderCannotGiveBack(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{Ordered: true, OrderKey: keyOf}})
		p.vendor.set(takes(time.Second))
		require.NoError(t, p.commit(items("a-", 100)...))
		pass(2 * time.Second)
		queue.setFull("shop", true)
		_, err := p.PurgeQueue(t.Context(), "shop")
		require.NoError(t, err)
		sent := p.vendor.taken()
		queue.setFull("shop", false)
		pass(10 * time.Minute)
		assert.Equal(t, sent, p.vendor.taken())
	})
}

// slowBreakers is a store of breakers whose writes take a millisecond, as over a network.
type slowBreakers struct{ breaker.Store }

func (s slowBreakers) Swap(ctx context.Context, old []byte, next breaker.Record) (bool, error) {
	time.Sleep(time.Millisecond)
	return s.Store.Swap(ctx, old, next)
}

func TestTasksThatAreTooOldForAProbeStillExpire(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, since := newDisk(), time.Now().Add(-100*time.Hour)
		p := start(t, setup{Config: runner.Config{Queue: queue}, Breaker: breaker.Settings{Store: slowBreakers{breaker.NewMemoryStore()}}})
		p.trip()
		pass(time.Minute)
		old := bundle.Encode([]*bundle.Task{{Payload: []byte(`"old"`), Since: since.UnixMilli()}})
		_, err := queue.Put(t.Context(), []*backend.Bundle{{Service: "shop", Data: old, Tasks: 1, Oldest: since}})
		require.NoError(t, err)
		pass(time.Second)
		assert.Len(t, p.dead(), 1)
	})
}
