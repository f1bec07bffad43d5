package runner_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

// Random traffic meets random answers, store outages and restarts. Whatever
// happens, each task is taken exactly once or is a dead letter, and the ledger agrees.
func TestEveryTaskEndsExactlyOnce(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			bubble(t, func(t *testing.T) { playRandomly(t, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func playRandomly(t *testing.T, random *rand.Rand) {
	t.Helper()
	rejection := runner.Rejected(errDown)
	moods := []func(context.Context, []string) error{nil, takes(time.Second), hang, always(errDown), always(runner.Throttled(errDown, 20*time.Second))}
	v, queue := &vendor{}, newDisk()
	setMood := func(mood func(context.Context, []string) error) {
		v.set(func(ctx context.Context, batch []string) error {
			if slices.ContainsFunc(batch, func(item string) bool { return strings.HasSuffix(item, "7") }) {
				return rejection
			}
			if mood == nil {
				return nil
			}
			return mood(ctx, batch)
		})
	}
	setMood(nil)
	s := setup{
		Config: runner.Config{Queue: queue, Spill: newDisk()}, Vendor: v,
		Service: runner.Service[string]{BatchSize: 1 + random.IntN(20), Concurrency: 1 + random.IntN(4), MaxAttempts: 1000},
	}
	p := start(t, s)
	var all []string
	for step := range 150 {
		switch random.IntN(12) {
		case 0:
			setMood(moods[random.IntN(len(moods))])
		case 1:
			queue.setDown(random.IntN(2) == 0)
		case 2:
			queue.setDown(false) // or this process's counts would go with it
			pass(2 * time.Second)
			require.NoError(t, p.stop(time.Duration(1+random.IntN(15))*time.Second))
			p = start(t, s)
		default:
			batch := items(fmt.Sprint(step, "-"), 1+random.IntN(12))
			opts := [][]runner.Option{nil, {runner.Durable()}, {runner.Alone()}, {runner.Priority(random.IntN(3))}}
			p.request(batch, opts[random.IntN(len(opts))]...)
			all = append(all, batch...)
		}
		pass(time.Duration(random.IntN(3000)) * time.Millisecond)
	}
	queue.setDown(false)
	setMood(nil)
	pass(30 * time.Minute)

	ended, dead := v.taken(), p.dead()
	for _, letter := range dead {
		require.True(t, strings.HasSuffix(string(letter.Payload), `7"`), "%+v", letter)
		ended = append(ended, strings.Trim(string(letter.Payload), `"`))
	}
	sameItems(t, all, ended)
	assert.Equal(t, runner.Counts{Accepted: int64(len(all)), Delivered: int64(len(all) - len(dead)), Dead: int64(len(dead))}, p.status().Tasks)
}
