package tiers_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// store is a durable queue of ten bundles, which can fail, hang or take two seconds.
type store struct {
	*memqueue.Queue
	down, hangs, slow atomic.Bool
}

func (s *store) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	if err := s.Check(ctx); err != nil {
		return nil, err
	}
	return s.Queue.Claim(ctx, service, claims)
}

func (s *store) Check(ctx context.Context) error {
	if s.slow.Load() {
		syncx.Wait(ctx, time.After(2*time.Second))
	}
	if s.hangs.Load() {
		<-ctx.Done()
	} else if s.down.Load() {
		return errors.New("connection refused")
	}
	return ctx.Err()
}

func (s *store) Put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	if err := s.Check(ctx); err != nil {
		return bundles, err
	}
	return s.Queue.Put(ctx, bundles)
}

func (s *store) Accounts(ctx context.Context) (map[string]backend.Account, error) {
	if err := s.Check(ctx); err != nil {
		return nil, err
	}
	return s.Queue.Accounts(ctx)
}

type stack struct {
	*tiers.Stack
	t           *testing.T
	redis, file *store
}

func (s stack) another(account string) stack {
	s.Stack = tiers.New(slog.New(slog.DiscardHandler), s.redis, s.file)
	s.AddService(&model.Service{Name: "shop", Account: account})
	return s
}

func onStack(t *testing.T, test func(*testing.T, stack)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		test(t, stack{t: t, redis: &store{Queue: memqueue.New(10)}, file: &store{Queue: memqueue.New(10)}}.another("a"))
	})
}

// put stores n bundles like b, of one task and one byte each.
func (s stack) put(n int, b backend.Bundle) {
	s.t.Helper()
	b.Service, b.Tasks, b.Data, b.Oldest = "shop", 1, []byte("x"), cmp.Or(b.Oldest, b.DueOr(time.Now()))
	for range n {
		rest, err := s.Put(s.t.Context(), []*backend.Bundle{new(b)}, false)
		require.NoError(s.t, err)
		require.Empty(s.t, rest)
	}
}

// held returns the tasks in Redis, in the file and in memory.
func (s stack) held() (tasks [3]int64) {
	for i, q := range []*store{s.redis, s.file} {
		accounts, _ := q.Queue.Accounts(s.t.Context())
		for _, a := range accounts {
			tasks[i] += a.Tasks + a.Scheduled
		}
	}
	tasks[2] = s.OnlyInMemory(s.t.Context())
	return tasks
}

func (s stack) problems() (codes []string) {
	for _, p := range s.Problems() {
		codes = append(codes, p.Code)
	}
	return codes
}

func (s stack) setDown(down bool) {
	s.redis.down.Store(down)
	s.file.down.Store(down)
	s.Recheck(s.t.Context())
}

func TestAWriteGoesToTheBestTierWithRoom(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.put(23, backend.Bundle{})
		assert.Equal(t, [3]int64{10, 10, 3}, s.held())
		assert.Equal(t, []string{"queue_full", "queue_full"}, s.problems())
		assert.False(t, s.Degraded(), "one service's limit is no outage")
		accounts, _ := s.Accounts(t.Context())
		assert.Equal(t, int64(23), accounts["shop"].Tasks)

		rest, err := s.Put(t.Context(), []*backend.Bundle{{Service: "shop"}, {Service: "other"}}, true)
		require.ErrorIs(t, err, backend.ErrFull)
		assert.Equal(t, []*backend.Bundle{{Service: "shop"}}, rest)
	})
}

func TestOnlyOneWriteWaitsForATierThatHangs(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.redis.hangs.Store(true)
		began := time.Now()
		s.put(5, backend.Bundle{})
		assert.Equal(t, tiers.QuickTimeout, time.Since(began))
		assert.Equal(t, [3]int64{0, 5, 0}, s.held())
		s.Recheck(t.Context())
		assert.Equal(t, []string{"queue_unavailable"}, s.problems())
		require.NoError(t, s.Ready(), "the file still takes tasks")

		s.redis.hangs.Store(false)
		s.Recheck(t.Context())
		s.put(1, backend.Bundle{})
		assert.Equal(t, [3]int64{1, 5, 0}, s.held())
		assert.Empty(t, s.problems())
	})
}

func TestABusyFileStillTakesWrites(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.Stack = tiers.New(slog.New(slog.DiscardHandler), s.file)
		claim := func() time.Duration {
			began := time.Now()
			_, err := s.Claim(t.Context(), "shop", []backend.Claim{{Key: "k", Owner: "a", TTL: time.Hour}})
			require.NoError(t, err)
			return time.Since(began)
		}
		s.file.slow.Store(true)
		assert.Equal(t, tiers.QuickTimeout, claim())
		assert.Zero(t, claim(), "only one caller in a hurry waits")
		s.put(1, backend.Bundle{})
		assert.Equal(t, [3]int64{0, 1, 0}, s.held())
		s.Recheck(t.Context())
		assert.Empty(t, s.problems())
		require.NoError(t, s.Ready())

		s.file.hangs.Store(true)
		assert.Equal(t, tiers.QuickTimeout, claim(), "the file is asked again")
		s.Recheck(t.Context())
		assert.Equal(t, []string{"queue_unavailable"}, s.problems())
		began := time.Now()
		s.put(1, backend.Bundle{})
		assert.Zero(t, time.Since(began))
	})
}

func TestACallerThatGivesUpCausesNoOutage(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := s.Put(ctx, []*backend.Bundle{{Service: "shop"}}, true)
		require.ErrorIs(t, err, context.Canceled)
		s.Accounts(ctx)
		assert.Empty(t, s.problems())
	})
}

func TestAQueueThatCannotBeReadIsOneProblemAndKeepsItsLastFigures(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.put(2, backend.Bundle{})
		read := func(wantStale bool, tasks int64, problems ...string) {
			t.Helper()
			accounts, stale := s.Accounts(t.Context())
			assert.Equal(t, wantStale, stale)
			assert.Equal(t, tasks, accounts["shop"].Tasks)
			assert.Equal(t, problems, s.problems())
		}
		read(false, 2)
		s.redis.down.Store(true)
		read(true, 2, "queue_unavailable")
		assert.Contains(t, s.Problems()[0].Message, "connection refused")
		s.redis.down.Store(false)
		read(false, 2)
		s.redis.down.Store(true)
		s.put(1, backend.Bundle{})
		read(true, 3, "queue_unavailable")
	})
}

func TestEveryKindOfEntryMovesUpAfterAnOutage(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.setDown(true)
		s.put(1, backend.Bundle{})
		s.put(2, backend.Bundle{Ordered: true})
		s.put(3, backend.Bundle{Due: time.Now().Add(time.Hour)})
		s.put(1, backend.Bundle{Due: time.Now().Add(time.Hour), Oldest: time.Now()}) // a retry
		require.Error(t, s.Ready())
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		go s.Consume(ctx, "shop", backend.Window{Bundles: 8, Bytes: 100}, nil)
		moveUp := func() [3]int64 {
			s.PromoteLogs(ctx, "shop")
			s.Maintain(ctx)
			synctest.Wait()
			return s.held()
		}
		assert.Equal(t, [3]int64{0, 0, 7}, moveUp())
		s.setDown(false)
		assert.Equal(t, [3]int64{7, 0, 0}, moveUp())
	})
}

func TestALowerTierIsDrainedWhileNoBetterOneTakesItsBundles(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.redis.down.Store(true)
		s.put(1, backend.Bundle{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		s.Consume(ctx, "shop", backend.Window{Bundles: 8, Bytes: 100}, func(_ context.Context, _ *backend.Bundle, durable bool) error {
			assert.True(t, durable)
			return nil
		})
		assert.Zero(t, s.held())
	})
}

func TestAStopFindsTheScheduledBundlesThatTheUpkeepIsSaving(t *testing.T) {
	onStack(t, func(t *testing.T, s stack) {
		s.setDown(true)
		s.put(2, backend.Bundle{Due: time.Now().Add(time.Hour)})
		s.setDown(false)
		s.redis.hangs.Store(true)
		s.file.hangs.Store(true)
		go s.Maintain(t.Context())
		synctest.Wait()

		assert.Equal(t, int64(2), s.OnlyInMemory(t.Context()))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		began := time.Now()
		assert.Len(t, s.EmptyMemory(ctx), 2, "so they are counted as lost")
		assert.Equal(t, time.Second, time.Since(began))
		time.Sleep(time.Minute)
	})
}

func TestASecondAccountHasEverythingApart(t *testing.T) {
	onStack(t, func(t *testing.T, a stack) {
		a.put(1, backend.Bundle{})
		b := a.another("b")
		b.put(2, backend.Bundle{})
		b.put(4, backend.Bundle{Ordered: true})
		b.DissolveLogs(t.Context(), "shop")
		assert.Equal(t, []string{"shared_queue"}, b.problems())

		for i, s := range []stack{a, b} {
			ctx, own := t.Context(), string(rune('a'+i))
			owners, err := s.Claim(ctx, "shop", []backend.Claim{{Key: "k", Owner: own, TTL: time.Hour}})
			require.NoError(t, err)
			versions, err := s.Advance(ctx, "shop", map[string]int64{"k": int64(9 - i)}, time.Hour)
			require.NoError(t, err)
			wait, err := s.Reserve(ctx, "shop", time.Hour)
			require.NoError(t, err)
			_, err = s.AddLetters(ctx, "shop", []backend.Letter{{ID: backend.LetterID(time.Now().Add(time.Hour))}}, true)
			require.NoError(t, err)
			letters, err := s.Letters(ctx, "shop", backend.LastID, 10)
			require.NoError(t, err)
			require.NoError(t, s.Add(ctx, backend.Delta{Service: "shop", Writer: own, Seq: 1, Counts: map[string]int64{own: 1}}))
			accounts, _ := s.Accounts(ctx)
			purged := 0
			require.NoError(t, s.Purge(ctx, "shop", func(b *backend.Bundle) {
				assert.Equal(t, "shop", b.Service)
				purged++
			}))

			assert.Equal(t, []string{own}, owners)
			assert.Equal(t, int64(9-i), versions["k"])
			assert.Zero(t, wait)
			assert.Len(t, letters, 1)
			assert.Equal(t, map[string]int64{own: 1}, accounts["shop"].Counts)
			assert.Equal(t, []int{1, 6}[i], purged)
		}
	})
}
