package runner_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

func TestLingerFillsBatches(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		own, operators time.Duration
		opts           []runner.Option
		calls          int
	}{
		"off by default":       {calls: 104},
		"set":                  {own: time.Second, calls: 2},
		"for stored tasks":     {own: time.Second, opts: []runner.Option{runner.Durable()}, calls: 2},
		"not for tasks alone":  {own: time.Hour, opts: []runner.Option{runner.Alone()}, calls: 104},
		"set by the operator":  {operators: time.Second, calls: 2},
		"ended by an operator": {own: time.Second, operators: -1, calls: 104},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{
					Service: runner.Service[string]{BatchSize: 100, Linger: c.own},
					Config: runner.Config{Queue: newDisk(), Settings: func(string) (runner.Settings, error) {
						return runner.Settings{Linger: c.operators}, nil
					}},
				})
				for _, item := range items("update", 104) {
					p.one(item, c.opts...)
					pass(5 * time.Millisecond)
				}
				pass(time.Second)
				sameItems(t, items("update", 104), p.vendor.taken())
				assert.Len(t, p.vendor.seen(), c.calls)
			})
		})
	}
}

func TestLingerEnds(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		linger, sentAfter time.Duration
		after1s           func(*process)
	}{
		"on time":            {2 * time.Second, 2 * time.Second, func(p *process) { p.one("later") }},
		"within the budget":  {time.Hour, 5250 * time.Millisecond, func(*process) {}},
		"with a full batch":  {time.Hour, time.Second, func(p *process) { p.request(items("more", 4)) }},
		"at a flush":         {time.Hour, time.Second, func(p *process) { require.NoError(p.t, p.Flush(p.t.Context())) }},
		"when the stop asks": {time.Hour, time.Second, func(p *process) { require.NoError(p.t, p.stop(time.Minute)) }},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Service: runner.Service[string]{BatchSize: 5, Linger: c.linger}})
				require.NoError(t, p.Flush(t.Context())) // One that is over ends nothing.
				ctx, end := p.Begin(t.Context())
				require.NoError(t, p.lane.Defer(ctx, "first"))
				pass(3 * time.Second) // The handler's own time does not count.
				end()
				begun := time.Now()
				pass(time.Second)
				c.after1s(p)
				pass(time.Minute)
				require.Len(t, p.vendor.seen(), 1)
				assert.Equal(t, c.sentAfter, p.vendor.seen()[0].at.Sub(begun))
			})
		})
	}
}

func TestEachPartitionLingersForItsOwnBatch(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 3, Linger: time.Second, Partition: customerOf}})
		p.request([]string{"a/1", "b/1", "b/2", "a/2", "b/3"})
		pass(999 * time.Millisecond)
		assert.Equal(t, [][]string{{"b/1", "b/2", "b/3"}}, p.vendor.batches())
		pass(time.Millisecond)
		assert.Equal(t, [][]string{{"b/1", "b/2", "b/3"}, {"a/1", "a/2"}}, p.vendor.batches())
	})
}
