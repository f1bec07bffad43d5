package runner_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

var keyedAndUnique = []runner.Option{runner.Key("cart"), runner.Unique("cart", time.Hour)}

func TestATaskThatIsReplacedLeavesItsUniqueKeyToTheNewerOne(t *testing.T) {
	for name, answer := range map[string]func(context.Context, []string) error{"failed": always(errDown), "still in its call": hang} {
		for _, cancel := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				bubble(t, func(t *testing.T) {
					queue := newDisk()
					first := start(t, setup{Config: runner.Config{Queue: queue}, Vendor: &vendor{answer: answer}})
					first.one("old", keyedAndUnique...)
					pass(100 * time.Millisecond)
					first.vendor.set(nil)

					second := start(t, setup{Config: runner.Config{Queue: queue}, Vendor: first.vendor})
					if cancel {
						require.NoError(t, second.lane.Cancel(t.Context(), "cart"))
						pass(time.Millisecond)
					}
					second.one("new", keyedAndUnique...)
					pass(time.Minute)
					assert.Equal(t, []string{"new"}, first.vendor.taken())
				})
			})
		}
	}
}

func TestAKeyedTaskThatIsDeliveredKeepsItsUniqueKey(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, v := newDisk(), &vendor{answer: takes(time.Second)}
		first, second := start(t, setup{Config: runner.Config{Queue: queue}, Vendor: v}), start(t, setup{Config: runner.Config{Queue: queue}, Vendor: v})
		first.one("first", keyedAndUnique...)
		pass(time.Millisecond)
		second.one("during its call", keyedAndUnique...)
		pass(time.Minute)
		second.one("later", keyedAndUnique...)
		pass(time.Minute)
		assert.Equal(t, []string{"first"}, v.taken())
		assert.Equal(t, map[string]int64{"duplicate": 2}, first.status().Dropped)
	})
}

func TestEveryExitFreesAUniqueKey(t *testing.T) {
	disabled := runner.Config{Settings: func(string) (runner.Settings, error) {
		return runner.Settings{Disabled: true, MaxAge: time.Minute}, nil
	}}
	for name, exit := range map[string]func(*testing.T, *process){
		"purged": func(t *testing.T, p *process) {
			n, err := p.PurgeQueue(t.Context(), "shop")
			require.NoError(t, err)
			require.Equal(t, 1, n)
		},
		"expired while no process sends": func(t *testing.T, p *process) {
			pass(3 * time.Minute)
			require.Len(t, p.dead(), 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				queue := newDisk()
				p := start(t, setup{Config: runner.Config{Queue: queue}, Vendor: &vendor{answer: always(errDown)}})
				p.one("first", runner.Unique("order", time.Hour))
				pass(100 * time.Millisecond)
				require.NoError(t, p.stop(time.Minute))

				exit(t, start(t, setup{Config: runner.Config{Queue: queue, Settings: disabled.Settings}}))

				p = start(t, setup{Config: runner.Config{Queue: queue}})
				p.one("replay", runner.Unique("order", time.Hour))
				pass(time.Minute)
				assert.Equal(t, []string{"replay"}, p.vendor.taken())
			})
		})
	}
}

func TestARestartWhileTheQueueIsUnavailableKeepsWhatWasSuperseded(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, v := newDisk(), &vendor{}
		s := setup{Config: runner.Config{Queue: queue, Spill: newDisk()}, Vendor: v}
		p := start(t, s)
		p.one("opt-in", runner.Key("eleni"), runner.After(10*time.Minute))
		pass(5 * time.Second)
		queue.setDown(true)
		p.one("opt-out", runner.Key("eleni"))
		pass(5 * time.Second)
		require.NoError(t, p.stop(time.Minute))

		queue.setDown(false)
		start(t, s)
		pass(time.Hour)
		assert.Equal(t, []string{"opt-out"}, v.taken())
	})
}

func TestOnlyCallsSpendTheRate(t *testing.T) {
	for name, service := range map[string]runner.Service[string]{"process": {RatePerSecond: 5}, "fleet": {FleetRatePerSecond: 5}} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: service})
				p.request(items("cart", 100), runner.Key("cart"))
				p.request(items("other", 10))
				pass(100 * time.Millisecond)
				assert.Len(t, p.vendor.taken(), 1)
				pass(2100 * time.Millisecond)
				assert.ElementsMatch(t, append(items("other", 10), "cart99"), p.vendor.taken())
				calls := p.vendor.seen()
				require.NotEmpty(t, calls)
				assert.GreaterOrEqual(t, calls[len(calls)-1].at.Sub(calls[0].at), 1950*time.Millisecond)
			})
		})
	}
}

func TestAStepThatSendDefersDuringAStopIsQueued(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue}})
		p.vendor.set(func(ctx context.Context, batch []string) error {
			time.Sleep(time.Second)
			return p.lane.Defer(ctx, "after "+batch[0])
		})
		p.request(items("contact", 5))
		require.NoError(t, p.Defer(t.Context(), "function", func(ctx context.Context) error {
			time.Sleep(2 * time.Second)
			return p.lane.Defer(ctx, "after function", runner.Durable())
		}))
		pass(time.Millisecond)
		require.NoError(t, p.stop(time.Minute))
		sameItems(t, items("contact", 5), p.vendor.taken())

		next := start(t, setup{Config: runner.Config{Queue: queue}})
		pass(time.Minute)
		sameItems(t, append(items("after contact", 5), "after function"), next.vendor.taken())
	})
}

func TestTheTasksOfADisabledServiceAreCountedAsSkipped(t *testing.T) {
	bubble(t, func(t *testing.T) {
		disabled := func(string) (runner.Settings, error) { return runner.Settings{Disabled: true}, nil }
		p := start(t, setup{Config: runner.Config{Queue: newDisk(), Settings: disabled}})
		p.request(items("a", 10), runner.Durable())
		pass(time.Minute)
		assert.Equal(t, 1, p.logs.count("APP_SHOP_ENABLED"))
		assert.Equal(t, map[string]int64{"disabled": 10}, p.status().Skipped)
		assert.Empty(t, p.problemCodes(), "the operator chose this")
	})
}

// slowKeys is a queue that takes 900 ms for each request about keys.
type slowKeys struct{ *disk }

func (q slowKeys) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	time.Sleep(900 * time.Millisecond)
	return q.disk.Advance(ctx, service, versions, ttl)
}

func (q slowKeys) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	time.Sleep(900 * time.Millisecond)
	return q.disk.Claim(ctx, service, claims)
}

func TestAProbeStaysReservedWhileItsKeysAreChecked(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: slowKeys{newDisk()}}, Breaker: brisk})
		p.vendor.set(func(ctx context.Context, _ []string) error {
			time.Sleep(2900 * time.Millisecond)
			_, err := p.breaker().Allow(ctx)
			assert.ErrorIs(t, err, breaker.ErrOpen, "a second probe")
			return nil
		})
		p.trip()
		p.one("cart", keyedAndUnique...)
		pass(10 * time.Minute)
		assert.Equal(t, []string{"cart"}, p.vendor.taken())
	})
}
