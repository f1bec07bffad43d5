package destination_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func TestRegister(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		mode           runner.Mode // empty for no runner
		enabled        bool
		id, key        string
		on, configured bool
		problem        string
	}{
		"nothing set":        {},
		"all set":            {mode: runner.ModeInline, id: "1", key: "k", on: true, configured: true},
		"enabled, queueing":  {mode: runner.ModeQueue, enabled: true, on: true},
		"enabled, inline":    {mode: runner.ModeInline, enabled: true, problem: "enabled without ID and Key, which only a process in queue mode can do without"},
		"half set":           {mode: runner.ModeQueue, enabled: true, id: "1", problem: "Key must be set along with ID"},
		"a pasted line end":  {mode: runner.ModeInline, id: "1", key: "k\n", problem: "Key has white space at an end, or a control character"},
		"no runner for them": {id: "1", key: "k", problem: "the runner is nil"},
	} {
		register := func(r *runner.Runner) {
			var lane *runner.Lane[int]
			configured := false
			err := destination.Register(r, &lane, destination.Setup[int]{
				Enabled:     tc.enabled,
				Credentials: []destination.Credential{{Name: "ID", Value: tc.id}, {Name: "Key", Value: tc.key}},
				Configure:   func() error { configured = true; return nil },
				Service:     runner.Service[int]{Name: "vendor", Send: func(context.Context, []int) error { return nil }},
			})
			if tc.problem != "" {
				require.EqualError(t, err, tc.problem, name)
			} else {
				require.NoError(t, err, name)
			}
			assert.Equal(t, tc.on, lane != nil, name)
			assert.Equal(t, tc.configured, configured, name)
		}
		switch tc.mode {
		case runner.ModeInline:
			register(vendortest.New(t, "vendor", breaker.Settings{}).Runner)
		case runner.ModeQueue:
			vendortest.NewBacklog(t, "vendor").Web(register)
		default:
			register(nil)
		}
	}
}

func TestSendCanUseItsLaneOnABacklog(t *testing.T) {
	t.Parallel()
	register := func(r *runner.Runner) *runner.Lane[int] {
		var lane *runner.Lane[int]
		require.NoError(t, destination.Register(r, &lane, destination.Setup[int]{
			Credentials: []destination.Credential{{Name: "Key", Value: "k"}},
			Configure:   func() error { return nil },
			Service: runner.Service[int]{Name: "vendor", Send: func(context.Context, []int) error {
				lane.Note("seen", 1)
				return nil
			}},
		}))
		return lane
	}
	backlog := vendortest.NewBacklog(t, "vendor")
	backlog.Web(func(r *runner.Runner) { require.NoError(t, register(r).Defer(t.Context(), 0)) })
	assert.Equal(t, map[string]int64{"seen": 1}, backlog.Work(func(r *runner.Runner) { register(r) }).Noted)
}

func TestAdmitCountsSkipsByReason(t *testing.T) {
	t.Parallel()
	rig := vendortest.New(t, "vendor", breaker.Settings{})
	lane, err := runner.Register(rig.Runner, runner.Service[int]{Name: "vendor", Send: func(context.Context, []int) error { return nil }})
	require.NoError(t, err)

	assert.True(t, destination.Admit(lane, &event.Prepared{Marketing: true}, destination.Marketing))
	assert.True(t, destination.Admit(lane, &event.Prepared{Analytics: true}, destination.Analytics))
	assert.False(t, destination.Admit(lane, &event.Prepared{Marketing: true}, destination.Analytics))
	assert.False(t, destination.Admit(lane, &event.Prepared{Analytics: true}, destination.Marketing))
	assert.False(t, destination.Admit(lane, &event.Prepared{Marketing: true, Crawler: true}, destination.Marketing))
	assert.Equal(t, map[string]int64{"no_consent": 2, "crawler": 1}, rig.Status().Skipped)
}

func TestOptionsGivePriorityAndID(t *testing.T) {
	t.Parallel()
	rig := vendortest.New(t, "vendor", breaker.Settings{})
	var ids []string
	lane, err := runner.Register(rig.Runner, runner.Service[int]{
		Name: "vendor", BatchSize: 10, Concurrency: 1,
		Send: func(ctx context.Context, _ []int) error {
			ids = append(ids, runner.IDs(ctx)...)
			return nil
		},
	})
	require.NoError(t, err)

	rig.Run(func(ctx context.Context) {
		for _, typ := range []event.Type{event.PageView, event.Search, event.BeginCheckout, event.Purchase} {
			require.NoError(t, lane.Defer(ctx, 0, destination.Options(&event.Prepared{Event: event.Event{Type: typ, ID: string(typ)}}, nil)...))
		}
		own := []runner.Option{runner.Priority(1000), runner.ID("own")}
		require.NoError(t, lane.Defer(ctx, 0, destination.Options(&event.Prepared{Event: event.Event{Type: event.PageView, ID: "unused"}}, own)...))
	})
	assert.Equal(t, []string{"own", "begin_checkout", "purchase", "search", "page_view"}, ids)
}
