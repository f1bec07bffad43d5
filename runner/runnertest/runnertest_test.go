package runnertest_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/runnertest"
)

var errDown = errors.New("down")

// mail is a service that notes its calls, and answers as answer does.
type mail struct {
	*runner.Lane[string]
	calls  [][]string
	answer func(context.Context, []string) error
}

func register(t *testing.T, r *runnertest.Recorder, s runner.Service[string]) *mail {
	t.Helper()
	m := &mail{answer: func(context.Context, []string) error { return nil }}
	s.Name, s.Send = "mail", func(ctx context.Context, batch []string) error {
		m.calls = append(m.calls, batch)
		return m.answer(ctx, batch)
	}
	var err error
	m.Lane, err = runner.Register(r.Runner, s)
	require.NoError(t, err)
	return m
}

func fates(outcomes []runnertest.Outcome) (fates []string) {
	for _, o := range outcomes {
		if o.Reason != "" {
			o.Fate += runner.Fate(" " + o.Reason)
		}
		fates = append(fates, string(o.Fate))
	}
	return fates
}

func TestEveryWayToDeferIsRecordedWithItsOptions(t *testing.T) {
	r, ctx := runnertest.New(t), t.Context()
	m := register(t, r, runner.Service[string]{})
	options := []runner.Option{
		runner.Key("cart"), runner.Supersedes("a"), runner.Supersedes("b"), runner.InOrder("ann"), runner.Unique("u", time.Hour),
		runner.ID("7"), runner.Priority(3), runner.Alone(), runner.NoResend(), runner.Durable(), runner.Reference("order", "1042"),
	}
	require.NoError(t, m.Defer(ctx, "plain"))
	require.NoError(t, m.Defer(ctx, "durable", append(options, runner.After(time.Hour))...))
	require.NoError(t, m.DeferTxWith(ctx, nil, "tx", append(options, runner.At(time.Now().Add(time.Hour)))...))
	require.NoError(t, r.Runner.DeferJSON(ctx, "mail", []byte(`"json"`)))
	require.NoError(t, r.Runner.Defer(ctx, "warm", func(context.Context) error { return nil }))
	require.ErrorIs(t, m.DeferTxWith(ctx, nil, "late", runner.After(31*24*time.Hour)), runner.ErrLimit)

	assert.Equal(t, []string{"plain", "durable", "tx", "json"}, runnertest.Values[string](r, "mail"))
	assert.Equal(t, []string{"warm"}, r.Functions())
	assert.Empty(t, m.calls)
	tasks := runnertest.Tasks[string](r, "mail")
	assert.Zero(t, tasks[0].Delay)
	assert.False(t, slices.ContainsFunc(options, tasks[0].Has))
	for _, task := range tasks[1:3] {
		assert.Equal(t, []any{"7", 3, time.Hour, true, task.Value == "tx"}, []any{task.ID, task.Priority, task.Delay, task.Durable, task.InTx})
		for i, option := range options {
			assert.True(t, task.Has(option), i)
		}
		assert.False(t, slices.ContainsFunc([]runner.Option{
			runner.Key("a"), runner.Supersedes("cart"), runner.InOrder("bob"), runner.Unique("u", time.Minute), runner.After(time.Hour),
		}, task.Has))
	}
}

func TestDiscardForgetsWhatItWouldDrop(t *testing.T) {
	r := runnertest.New(t)
	m := register(t, r, runner.Service[string]{})
	var scope context.Context
	r.Runner.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		scope = req.Context()
		assert.NoError(t, errors.Join(m.Defer(scope, "dropped"), m.Defer(scope, "durable", runner.Durable()), m.DeferTx(scope, nil, "tx")))
		assert.Equal(t, 1, runner.Pending(scope))
		runner.Discard(scope)
		assert.NoError(t, m.Defer(scope, "later"))
	})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))

	runner.Discard(scope)
	assert.Zero(t, runner.Pending(scope))
	assert.Equal(t, []string{"durable", "tx", "later"}, runnertest.Values[string](r, "mail"))
}

func TestRunSaysHowEachTaskEndedAndNeverWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, ctx, began := runnertest.New(t), t.Context(), time.Now()
		m := register(t, r, runner.Service[string]{MaxAttempts: 2, RatePerSecond: 0.1, Check: func(s string) error {
			return map[string]error{"invalid": errDown}[s]
		}})
		m.answer = func(ctx context.Context, batch []string) error {
			if batch[0] == "first step" {
				return m.Defer(ctx, "second step")
			}
			return map[string]error{"fails": errDown, "throttled": runner.Throttled(errDown, time.Minute), "wrong": runner.Rejected(errDown)}[batch[0]]
		}
		require.NoError(t, errors.Join(
			m.Defer(ctx, "first step", runner.After(time.Hour)), m.Defer(ctx, "fails"), m.Defer(ctx, "throttled"),
			m.DeferTx(ctx, nil, "wrong"), m.Defer(ctx, "invalid"),
			r.Runner.Defer(ctx, "panics", func(context.Context) error { panic("oh") }),
		))

		outcomes := r.Run()
		assert.Equal(t, []string{"delivered", "queued", "queued", "dead rejected", "dead rejected", "dropped panic"}, fates(outcomes))
		for _, o := range outcomes[1:4] {
			require.ErrorIs(t, o.Err, errDown)
		}
		require.ErrorContains(t, outcomes[4].Err, "down")
		assert.Equal(t, []string{"dead max_attempts", "queued", "delivered"}, fates(r.Run()))
		assert.Zero(t, time.Since(began))
	})
}

func TestRunHonoursKeys(t *testing.T) {
	r, ctx := runnertest.New(t), t.Context()
	m := register(t, r, runner.Service[string]{})
	once := runner.Unique("order", time.Hour)
	require.NoError(t, errors.Join(
		m.Defer(ctx, "old", runner.Key("cart")), m.Defer(ctx, "new", runner.Key("cart")),
		m.Defer(ctx, "reminder", runner.Key("reminder")), m.Cancel(ctx, "reminder"),
		m.Defer(ctx, "once", once), m.Defer(ctx, "twice", once),
	))
	assert.Equal(t, []string{"dropped superseded", "delivered", "dropped cancelled", "delivered", "dropped duplicate"}, fates(r.Run()))
	assert.Equal(t, [][]string{{"new"}, {"once"}}, m.calls)
}

func TestRunMakesBatchesAndHalvesARejectedOne(t *testing.T) {
	r, ctx := runnertest.New(t), t.Context()
	m := register(t, r, runner.Service[string]{BatchSize: 4})
	m.answer = func(_ context.Context, batch []string) error {
		if slices.Contains(batch, "wrong") {
			return runner.Rejected(errDown)
		}
		return nil
	}
	for _, value := range []string{"a", "b", "wrong", "c", "d"} {
		require.NoError(t, m.Defer(ctx, value))
	}
	require.NoError(t, m.Defer(ctx, "urgent", runner.Priority(runner.PriorityHigh), runner.Alone()))

	assert.Equal(t, []string{"delivered", "delivered", "dead rejected", "delivered", "delivered", "delivered"}, fates(r.Run()))
	assert.Equal(t, [][]string{{"urgent"}, {"a", "b", "wrong", "c"}, {"a", "b"}, {"wrong", "c"}, {"wrong"}, {"c"}, {"d"}}, m.calls)
}

func TestAFailedTaskHoldsBackItsKeyAlone(t *testing.T) {
	r, ctx := runnertest.New(t), t.Context()
	m := register(t, r, runner.Service[string]{Ordered: true})
	m.answer = func(context.Context, []string) error {
		if len(m.calls) == 1 {
			return errDown
		}
		return nil
	}
	ann, bob := runner.InOrder("ann"), runner.InOrder("bob")
	require.NoError(t, errors.Join(m.Defer(ctx, "ann 1", ann), m.Defer(ctx, "ann 2", ann), m.Defer(ctx, "bob", bob)))

	assert.Equal(t, []string{"queued", "queued", "delivered"}, fates(r.Run()))
	assert.Equal(t, []string{"delivered", "delivered"}, fates(r.Run()))
	assert.Equal(t, [][]string{{"ann 1"}, {"bob"}, {"ann 1"}, {"ann 2"}}, m.calls)
	assert.Empty(t, r.Run())
}

func TestABatchHoldsOnePartition(t *testing.T) {
	r := runnertest.New(t)
	m := register(t, r, runner.Service[string]{BatchSize: 2, Linger: time.Minute, Partition: func(s string) string { return s[:1] }})
	for _, value := range []string{"a1", "b1", "a2", "a3", "b2"} {
		require.NoError(t, m.Defer(t.Context(), value))
	}
	r.Run()
	assert.Equal(t, [][]string{{"a1", "a2"}, {"b1", "b2"}, {"a3"}}, m.calls)
}

// failing notes why a test would have ended.
type failing struct {
	testing.TB
	why string
}

func (f *failing) Fatalf(format string, args ...any) { f.why = fmt.Sprintf(format, args...) }

func TestAMisspeltServiceFailsTheTest(t *testing.T) {
	test := &failing{TB: t}
	r := runnertest.New(test)
	register(t, r, runner.Service[string]{})
	assert.Empty(t, runnertest.Tasks[string](r, "mail"))
	assert.Empty(t, test.why)
	runnertest.Tasks[string](r, "mial")
	assert.Contains(t, test.why, `no service "mial"`)
}
