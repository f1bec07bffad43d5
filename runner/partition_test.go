package runner_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// customerOf is the partition of a task such as "bad7/12".
func customerOf(item string) string {
	customer, _, _ := strings.Cut(item, "/")
	return customer
}

// startWebhooks starts a partitioned service. Customers whose names begin with "bad" answer as told, and the rest in 20 ms.
func startWebhooks(t *testing.T, s setup, bad mood) *process {
	t.Helper()
	if s.Service.Partition == nil {
		s.Service.Partition = customerOf
	}
	if s.Queue == nil {
		s.Queue = newDisk()
	}
	p := start(t, s)
	p.vendor.set(func(ctx context.Context, batch []string) error {
		if strings.HasPrefix(batch[0], "bad") {
			return bad(ctx, batch)
		}
		return takes(20*time.Millisecond)(ctx, batch)
	})
	return p
}

// healthyWaits defers a task for each of n customers, 40 a second, and returns their sorted times to a call.
func (p *process) healthyWaits(prefix string, n int) (waits []time.Duration) {
	p.t.Helper()
	deferred := map[string]time.Time{}
	for _, item := range items(prefix, n) {
		deferred[item] = time.Now()
		p.one(item, runner.InOrder(item))
		pass(25 * time.Millisecond)
	}
	pass(15 * time.Second)
	for _, c := range p.vendor.seen() {
		if at, ok := deferred[c.batch[0]]; ok {
			waits = append(waits, c.at.Sub(at))
		}
	}
	require.Len(p.t, waits, n, "each arrives once")
	slices.Sort(waits)
	return waits
}

func TestBadCustomersDelayNoOthers(t *testing.T) {
	t.Parallel()
	answers := map[string]mood{"hang": hang, "throttle": always(runner.Throttled(errDown, time.Minute)), "fail": always(errDown)}
	for _, name := range []string{"hang inline", "hang durable", "hang ordered", "throttle inline", "fail inline", "fail ordered"} {
		answer, way, _ := strings.Cut(name, " ")
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := startWebhooks(t, setup{Service: runner.Service[string]{Ordered: way == "ordered"}}, answers[answer])
				var all []string
				for _, customer := range items("bad", 20) {
					opts := []runner.Option{runner.InOrder(customer)}
					if way == "durable" { // Each is a bundle, so they are more than a process leases.
						opts = append(opts, runner.Durable())
					}
					all = append(all, items(customer+"/", 100)...)
					p.request(all[len(all)-100:], opts...)
				}
				early := p.healthyWaits("early", 100)
				for begun := time.Now(); p.status().OpenPartitions < 20; pass(time.Second) {
					require.Less(t, time.Since(begun), time.Minute)
				}
				pass(10 * time.Second) // The first probes fall in what follows.
				waits := p.healthyWaits("late", 400)
				t.Logf("before they open: median %v, longest %v; after: median %v, longest %v", early[50], early[99], waits[200], waits[399])
				assert.Less(t, waits[200], time.Second)
				assert.Equal(t, breaker.Closed, p.breaker().Status().State)
				assert.NotContains(t, p.logs.String(), "bad")

				p.vendor.set(nil)
				pass(3 * time.Minute)
				taken := slices.DeleteFunc(p.vendor.taken(), func(item string) bool { return !strings.HasPrefix(item, "bad") })
				if sameItems(t, all, taken); way == "ordered" {
					slices.SortStableFunc(taken, func(a, b string) int { return strings.Compare(customerOf(a), customerOf(b)) })
					slices.SortStableFunc(all, func(a, b string) int { return strings.Compare(customerOf(a), customerOf(b)) })
					assert.Equal(t, all, taken)
				}
				assert.Zero(t, p.status().OpenPartitions)
			})
		})
	}
}

func TestOneCustomersThrottleLetsAllOtherCallsThrough(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startWebhooks(t, setup{}, always(&breaker.StatusError{Code: 429, RetryAfter: time.Minute}))
		p.one("bad/1")
		assert.LessOrEqual(t, p.healthyWaits("good", 400)[399], time.Millisecond, "the shortest timer of the dispatcher")
		assert.Equal(t, 1, p.status().OpenPartitions)
	})
}

func TestASlowCustomersBacklogDelaysNoOthersAndKeepsItsShare(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startWebhooks(t, setup{}, takes(time.Second))
		begun := time.Now()
		p.request(items("bad/", 700), runner.Durable())
		assert.Less(t, p.healthyWaits("good", 1)[0], time.Second)
		require.NoError(t, p.commit("stored/1"))
		pass(time.Second)
		assert.Contains(t, p.vendor.taken(), "stored/1")
		pass(time.Until(begun.Add(360 * time.Second)))
		assert.Len(t, p.vendor.taken(), 702, "two calls at once, with hardly a gap")
		assert.Equal(t, 3, p.vendor.peak)
	})
}

func TestTasksWaitForAnOpenPartitionWithoutAttemptsOrProblems(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startWebhooks(t, setup{
			Service: runner.Service[string]{MaxAttempts: 2}, Breaker: breaker.Settings{Threshold: 1, Cooldown: 20 * time.Minute, MaxCooldown: time.Hour},
		}, always(&breaker.StatusError{Code: 401}))
		p.request(items("bad/", 10))
		for range 50 {
			pass(time.Minute)
			s, err := p.Status(t.Context())
			require.NoError(t, err)
			require.Empty(t, s.Problems)
			require.Equal(t, 1, s.Services["shop"].OpenPartitions)
		}
		assert.Len(t, p.vendor.seen(), 2, "the failure and one probe")
		p.vendor.set(nil)
		pass(11 * time.Minute)
		sameItems(t, items("bad/", 10), p.vendor.taken())
	})
}

func TestAnOpenPartitionDropsWhereTheOperatorChoseThat(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startWebhooks(t, setup{Service: runner.Service[string]{OnOpen: runner.OnOpenDrop}}, always(errDown))
		p.request(append(items("bad/", 10), "good/1"))
		pass(2 * time.Second)
		assert.Equal(t, map[string]int64{"failed": 3, "breaker_open": 7}, p.status().Dropped)
		assert.Equal(t, []string{"good/1"}, p.vendor.taken())
	})
}

func TestABatchHoldsOnePartition(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startWebhooks(t, setup{Service: runner.Service[string]{BatchSize: 10, Partition: func(item string) string {
			if item[0] == '!' {
				panic("a bug")
			}
			return customerOf(item)
		}}}, nil)
		p.request([]string{"a/1", "b/1", "/1", "a/2", "/2"})
		pass(time.Second)
		ctx, end := p.Begin(t.Context())
		for _, item := range []string{"!1", "c/1", "!2", "d/1", "c/2"} {
			require.NoError(t, p.DeferJSON(ctx, "shop", fmt.Appendf(nil, "%q", item), runner.After(time.Second)))
		}
		end()
		pass(5 * time.Second)
		assert.ElementsMatch(t, [][]string{{"a/1", "a/2"}, {"b/1"}, {"/1", "/2"}, {"!1"}, {"c/1", "c/2"}, {"!2"}, {"d/1"}}, p.vendor.batches())
	})
}

func TestTheServicesBreakerStillStopsEveryPartition(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startWebhooks(t, setup{}, always(errDown))
		p.trip()
		p.request([]string{"bad/1", "good/1", "good/2"})
		synctest.Wait()
		assert.Empty(t, p.vendor.seen())
		pass(35 * time.Second)
		sameItems(t, []string{"good/1", "good/2"}, p.vendor.taken())
	})
}
