package runner_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

func TestADayLongOutageCostsOnlyProbesAndKillsNothing(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{BatchSize: 100, MaxAttempts: 2}})
		p.vendor.set(hang)
		sent := items("first", 3)
		for _, item := range sent {
			p.one(item)
			synctest.Wait()
		}
		pass(10 * time.Second)
		for minute := range 24 * 60 {
			batch := items(fmt.Sprint(minute, "-"), 5)
			p.request(batch)
			sent = append(sent, batch...)
			pass(time.Minute)
		}

		probes := p.vendor.seen()[3:]
		assert.InDelta(t, 24*3600/304+3, len(probes), 3)
		for i, c := range probes {
			require.Len(t, c.batch, 1)
			if i > 0 {
				require.NotEqual(t, probes[i-1].ids, c.ids)
			}
		}
		assert.Equal(t, runner.Counts{Accepted: int64(len(sent)), Queued: int64(len(sent))}, p.status().Tasks)
		assert.Equal(t, p.vendor.seen()[0].at.UTC(), p.status().Oldest)

		p.vendor.set(nil)
		pass(10 * time.Minute)
		sameItems(t, sent, p.vendor.taken())
	})
}

func TestAnOutageWritesAHandfulOfLogLines(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 100}})
		p.vendor.set(always(errDown))
		for _, item := range items("", 2000) {
			p.one(item)
			pass(10 * time.Millisecond)
		}
		p.vendor.set(nil)
		pass(2 * time.Minute)
		assert.Len(t, p.vendor.taken(), 2000)
		assert.Equal(t, 4, p.logs.count("\n"), "open, probe, close and one summary:\n%s", p.logs)
	})
}

func TestOnlyAgeEndsTheWait(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{MaxAttempts: 1, MaxAge: time.Hour}})
		p.vendor.set(always(errDown))
		p.trip()
		p.request(items("", 3))
		pass(time.Hour - time.Second)
		assert.Equal(t, runner.Counts{Accepted: 3, Queued: 3}, p.status().Tasks)
		pass(2 * time.Second)
		assert.Equal(t, map[string]int64{"max_age": 3}, p.status().Dead)
		assert.Equal(t, runner.Counts{Accepted: 3, Dead: 3}, p.status().Tasks)
	})
}

func TestDropQueuesNothingButDurableTasks(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{OnOpen: runner.OnOpenDrop, Concurrency: 1}})
		p.vendor.set(always(errDown))
		p.request(items("", 10))
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, map[string]int64{"failed": 3, "breaker_open": 7}, p.status().Dropped)
		assert.Zero(t, queue.putCount())

		require.NoError(t, p.commit("committed"))
		p.one("purchase", runner.Durable())
		pass(10 * time.Minute)
		p.vendor.set(nil)
		pass(10 * time.Minute)
		assert.Equal(t, []string{"purchase"}, p.vendor.taken())
		assert.Equal(t, runner.Counts{Accepted: 12, Delivered: 1, Dropped: 11}, p.status().Tasks)
	})
}

func TestOneProbeForTheFleetAndTheRestFollowThePolicy(t *testing.T) {
	t.Parallel()
	for policy, want := range map[runner.OnOpen]runner.Counts{
		runner.OnOpenDrop:    {Delivered: 1, Dropped: 199},
		runner.OnOpenRequeue: {Delivered: 200},
	} {
		t.Run(string(policy), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				v, store := &vendor{answer: takes(2 * time.Second)}, breaker.NewMemoryStore()
				var fleet []*process
				for range 4 {
					fleet = append(fleet, start(t, setup{Vendor: v, Breaker: breaker.Settings{Store: store}, Service: runner.Service[string]{OnOpen: policy}}))
				}
				fleet[0].trip()
				pass(30 * time.Second)
				for _, p := range fleet {
					p.request(items("", 50))
				}
				pass(1900 * time.Millisecond)
				assert.Len(t, v.seen(), 1)

				pass(5 * time.Minute)
				var got runner.Counts
				for _, p := range fleet {
					got.Delivered += p.status().Tasks.Delivered
					got.Dropped += p.status().Dropped["breaker_open"]
				}
				assert.Equal(t, want, got)
			})
		})
	}
}

func TestAProbeThatDecidesNothingIsNotRepeatedAtOnce(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.vendor.set(always(breaker.Mark(errDown, breaker.Neutral)))
		p.trip()
		p.one("order")
		pass(41 * time.Second)
		assert.Len(t, p.vendor.seen(), 4, "after 0, 1, 2 and 4 s, give or take a quarter")
	})
}

func TestAnOutageBehindSendOpensTheBreaker(t *testing.T) {
	t.Parallel()
	for _, err := range []error{breaker.ErrOpen, context.Canceled} {
		t.Run(err.Error(), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Service: runner.Service[string]{MaxAttempts: 4}})
				p.vendor.set(always(err))
				p.one("order")
				pass(time.Hour)
				assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, p.status().Tasks)
			})
		})
	}
}

func TestAProbePrefersATaskThatIsSafeToRepeat(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.trip()
		p.one("click", runner.NoResend(), runner.Priority(runner.PriorityHigh))
		p.one("order")
		pass(time.Minute)
		assert.Equal(t, []string{"order", "click"}, p.vendor.taken())
	})
}

func TestAPoisonousProbeCannotHoldTheBreakerOpen(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.vendor.set(chokesOn("poison", errDown))
		p.trip()
		p.one("poison", runner.Priority(runner.PriorityHigh))
		p.one("click", runner.NoResend())
		pass(91 * time.Second)
		assert.Equal(t, [][]string{{"poison"}, {"click"}}, p.vendor.batches()[:2])
	})
}

func TestConcurrencyGrowsFromOneAfterARecovery(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{Timeout: 5 * time.Second}}) // so that a second is not slow
		p.vendor.set(takes(time.Second))
		p.trip()
		p.request(items("", 100))
		pass(time.Hour)
		perSecond := map[int]int{}
		calls := p.vendor.seen()
		for _, c := range calls {
			perSecond[int(c.at.Sub(calls[0].at).Seconds())]++
		}
		for second, want := range []int{1, 1, 1, 2, 3, 4, 5, 6, 7, 8, 8} {
			assert.Equal(t, want, perSecond[second], "second %d", second)
		}
	})
}

func TestABacklogDrainsWithoutFellingTheVendorAgain(t *testing.T) {
	t.Parallel()
	for name, service := range map[string]runner.Service[string]{
		"in batches":    {BatchSize: 100},
		"at a set rate": {RatePerSecond: 95},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Service: service})
				var mu sync.Mutex
				perSecond := map[int64]int{}
				p.vendor.set(func(context.Context, []string) error {
					time.Sleep(50 * time.Millisecond)
					mu.Lock()
					defer mu.Unlock()
					if perSecond[time.Now().Unix()]++; perSecond[time.Now().Unix()] > 100 {
						return errDown
					}
					return nil
				})
				p.trip()
				p.request(items("", 10_000))
				pass(5 * time.Minute)
				assert.Equal(t, runner.Counts{Accepted: 10_000, Delivered: 10_000}, p.status().Tasks)
				assert.Zero(t, p.status().Failed)
			})
		})
	}
}

func TestAnOpenBreakerLeavesWholeBundlesAloneAndRewritesPartlySentOnes(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{Concurrency: 1}})
		p.vendor.set(func(context.Context, []string) error {
			if len(p.vendor.taken()) < 4 {
				return nil
			}
			return errDown
		})
		p.trip()
		p.request(items("", 10))
		pass(time.Minute)
		assert.Equal(t, int64(6), account(t, queue).Tasks, "a crash now repeats nothing")
		puts, calls := queue.putCount(), len(p.vendor.seen())
		pass(time.Hour)
		assert.LessOrEqual(t, queue.putCount()-puts, 2*(len(p.vendor.seen())-calls), "only a failed probe and the rest of its bundle are stored again")
	})
}

func TestAManualResetWakesTheBacklog(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
		p.one("a")
		pass(time.Hour)
		assert.Empty(t, p.vendor.seen())
		require.NoError(t, p.breaker().Reset(t.Context(), "test", ""))
		synctest.Wait()
		assert.Equal(t, []string{"a"}, p.vendor.taken())
	})
}

func TestCallsThatTimeOutTogetherOpenTheBreakerBeforeAnotherStarts(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 1000}})
		p.vendor.set(hang)
		for _, item := range items("", 4000) {
			p.one(item)
			pass(time.Millisecond)
		}
		assert.Len(t, p.vendor.seen(), 8, "one for each sender")
	})
}
