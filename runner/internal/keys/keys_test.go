package keys_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/modeltest"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

// store is a shared store whose claims go to a fallback while it is down.
type store struct {
	top, fallback *memqueue.Queue
	down          bool
	oldest        time.Time
	downUntil     time.Time
}

func (s *store) current() *memqueue.Queue {
	if !s.TopAvailable() {
		return s.fallback
	}
	return s.top
}

func (s *store) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	if s.down {
		return nil, errors.New("down")
	}
	return s.top.Advance(ctx, service, versions, ttl)
}

func (s *store) Forget(ctx context.Context, service string, keys []string, within time.Duration) error {
	return s.top.Forget(ctx, service, keys, within)
}

func (s *store) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	return s.current().Claim(ctx, service, claims)
}

func (s *store) Release(ctx context.Context, service string, claims []backend.Claim) error {
	return s.current().Release(ctx, service, claims)
}

func (s *store) Oldest(context.Context, string) (time.Time, error) { return s.oldest, nil }

func (s *store) TopAvailable() bool { return !s.down && !time.Now().Before(s.downUntil) }

// fixture is two processes' keys on one store.
type fixture struct {
	t           *testing.T
	store       *store
	service     *model.Service
	clock       keys.Clock
	here, there *keys.Keys
}

func run(t *testing.T, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{
			t: t, store: &store{top: memqueue.New(1 << 20), fallback: memqueue.New(1 << 20)},
			service: &model.Service{Name: "shop", Timeout: time.Second, Budget: 10 * time.Second, MaxAge: time.Hour, Ordered: true},
		}
		f.here, f.there = keys.New(f.service, f.store), keys.New(f.service, f.store)
		test(t, f)
	})
}

// task returns a queued task. Its options are words such as "key=k", "unique=u" and "order=o".
func (f *fixture) task(id string, options ...string) *model.Task {
	t := &model.Task{Task: bundle.Task{ID: id}, Service: f.service, Lease: new(model.Lease)}
	t.SetStamp(f.clock.Next(time.Now()))
	for _, option := range options {
		switch name, value, _ := strings.Cut(option, "="); name {
		case "key":
			t.Keys, t.Flags = model.Digest(value), t.Flags|bundle.Replaceable
		case "unique":
			t.Extend().UniqueKey, t.Extra.UniqueFor = model.Digest(value), time.Minute.Milliseconds()
		case "order":
			t.Extend().OrderKey = value
		}
	}
	return t
}

// check describes what a check does with a batch, as in "send a; duplicate b".
func (f *fixture) check(k *keys.Keys, batch ...*model.Task) (result string, held []keys.Hold) {
	var plan retry.Plan
	var parts []string
	add := func(what string, tasks []*model.Task) {
		if len(tasks) > 0 {
			parts = append(parts, fmt.Sprint(what, " ", strings.Join(modeltest.IDs(tasks), "")))
		}
	}
	send, held := k.Check(f.t.Context(), &plan, batch)
	add("send", send)
	add("wait", plan.Store)
	for _, d := range plan.Dropped {
		add(d.Reason, d.Tasks)
		k.Ended(d.Tasks, model.Dropped)
	}
	return strings.Join(parts, "; "), held
}

func (f *fixture) expect(want string, k *keys.Keys, batch ...*model.Task) []keys.Hold {
	f.t.Helper()
	got, held := f.check(k, batch...)
	assert.Equal(f.t, want, got)
	return held
}

func TestOnlyAKeysLatestTaskIsSent(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		a, b, c := f.task("a", "key=k"), f.task("b", "key=k"), f.task("c", "key=k")
		f.expect("send b; superseded a", f.here, a, b)
		f.there.Deferred([]*model.Task{c})
		f.expect("superseded b", f.there, b)
		require.NoError(t, f.there.Cancel(t.Context(), model.Digest("k"), f.clock.NextCancel(time.Now())))
		f.expect("cancelled c", f.here, c)
		f.expect("send d", f.here, f.task("d", "key=k"))
	})
}

func TestATaskThatCannotBeCheckedWaitsWithTheLaterTasksOfItsOrderKey(t *testing.T) {
	run(t, func(_ *testing.T, f *fixture) {
		f.store.down = true
		f.expect("send ad; wait bc", f.here, f.task("a", "order=x"), f.task("b", "order=x", "key=k"), f.task("c", "order=x"), f.task("d", "order=y"))
	})
}

func TestAUniqueKeyBelongsToItsFirstTaskForTheWindow(t *testing.T) {
	run(t, func(_ *testing.T, f *fixture) {
		a := f.task("a", "unique=u")
		f.expect("send a; duplicate b", f.here, a, f.task("b", "unique=u"))
		f.expect("send a", f.there, a)
		time.Sleep(time.Minute - time.Millisecond)
		f.expect("duplicate c", f.there, f.task("c", "unique=u"))
		time.Sleep(time.Millisecond)
		f.expect("send d", f.there, f.task("d", "unique=u"))
	})
}

func TestATaskThatCanBeSupersededHoldsItsUniqueKeyOnlyForItsCall(t *testing.T) {
	for name, after := range map[string]struct {
		call func(*fixture, *model.Task, []keys.Hold)
		want string
	}{
		"delivered": {func(f *fixture, a *model.Task, held []keys.Hold) { f.here.Settle(held, []*model.Task{a}) }, "duplicate b"},
		"failed":    {func(f *fixture, _ *model.Task, held []keys.Hold) { f.here.Settle(held, nil) }, "send b"},
		"killed":    {func(*fixture, *model.Task, []keys.Hold) { time.Sleep(10 * time.Second) }, "send b"},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, f *fixture) {
				a, b := f.task("a", "key=k", "unique=u"), f.task("b", "unique=u")
				held := f.expect("send a", f.here, a)
				f.expect("wait b", f.there, b)
				after.call(f, a, held)
				f.here.Flush(t.Context())
				f.expect(after.want, f.there, b)
			})
		})
	}
}

// A process that was frozen can leave a task in the log twice.
func TestATaskDoesNotWaitForItsOwnCopy(t *testing.T) {
	run(t, func(_ *testing.T, f *fixture) {
		a := f.task("a", "key=k", "unique=u", "order=x")
		again := *a
		f.expect("send a; wait ab", f.here, a, &again, f.task("b", "order=x"))
	})
}

func TestTwoTasksAreNeverDuplicatesOfEachOther(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		a, b := f.task("a", "unique=u"), f.task("b", "unique=u")
		f.expect("send a", f.here, a)
		f.store.down = true
		f.expect("send b; duplicate a", f.here, b, a)
		f.here.Flush(t.Context())

		f.there.Restore(f.here.Unstored())
		f.store.down = false
		f.expect("send b", f.there, b)
	})
}

func TestAVersionIsForgottenOnlyWhenNoTaskCanNeedIt(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		a, b := f.task("a", "key=k"), f.task("b", "key=k")
		f.expect("send b", f.here, b)
		f.here.Ended([]*model.Task{b}, model.Delivered)
		time.Sleep(f.service.Budget)
		f.here.Forget(t.Context())
		f.expect("superseded a", keys.New(f.service, f.store), a)
		time.Sleep(time.Minute)
		f.there.Ended([]*model.Task{a}, model.Dropped)
		time.Sleep(time.Minute)
		f.there.Forget(t.Context())
		f.expect("send a", f.there, a)
	})
}

func TestAVersionOutlastsTheOldestTaskInTheQueue(t *testing.T) {
	for _, delay := range []time.Duration{0, time.Second} {
		t.Run(fmt.Sprint("due in ", delay), func(t *testing.T) {
			run(t, func(t *testing.T, f *fixture) {
				f.here.Ended([]*model.Task{f.task("earlier", "key=k")}, model.Delivered)
				time.Sleep(time.Second)
				a, b := f.task("a", "key=k"), f.task("b", "key=k")
				if f.store.oldest = time.Now().Add(delay); delay > 0 {
					a.Due = f.store.oldest
				}
				a.Since = f.store.oldest.UnixMilli()
				f.there.Deferred([]*model.Task{a, b})
				f.there.Flush(t.Context())
				time.Sleep(time.Minute)
				f.here.Forget(t.Context())
				f.expect("superseded a", f.here, a)
			})
		})
	}
}

func once(t *testing.T, k *keys.Keys, write func() bool) error {
	t.Helper()
	_, err := k.Once(t.Context(), "post", func() (string, bool) { return "", write() })
	return err
}

func TestOnceFailsWhileAnEarlierWriteHangs(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		writes := 0
		write := func() bool { writes++; return true }
		require.NoError(t, once(t, f.here, func() bool {
			assert.ErrorIs(t, once(t, f.there, write), model.ErrUnavailable)
			return write()
		}))
		time.Sleep(23 * time.Hour)
		require.NoError(t, once(t, f.there, write))
		assert.Equal(t, 1, writes)
	})
}

func TestOnceSettlesItsClaimInTheStoreThatHasIt(t *testing.T) {
	run(t, func(t *testing.T, f *fixture) {
		writes := 0
		for _, stored := range []bool{false, true} {
			require.NoError(t, once(t, f.here, func() bool {
				writes, f.store.downUntil = writes+1, time.Now().Add(2*time.Second)
				return stored
			}))
			time.Sleep(3 * time.Second)
		}
		time.Sleep(time.Hour)
		require.NoError(t, once(t, f.there, func() bool { writes++; return true }))
		assert.Equal(t, 2, writes)
	})
}
