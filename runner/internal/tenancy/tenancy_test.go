package tenancy_test

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/endpoint"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
)

// A process routes the service "crm", and does its upkeep until it is killed.
type process struct {
	*tenancy.Router
	t      *testing.T
	store  *memqueue.Queue
	upkeep *syncx.Group
}

type starter func(account, replaces string) *process

func onOneStore(t *testing.T, test func(t *testing.T, start starter)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store := memqueue.New(1 << 20)
		test(t, func(account, replaces string) *process {
			p := &process{tenancy.New(store, slog.New(slog.DiscardHandler)), t, store, syncx.NewGroup()}
			p.AddService(&model.Service{Name: "crm", Account: account, ReplacesAccount: replaces})
			p.name()
			p.upkeep.Every(5*time.Second, func(ctx context.Context) { _ = p.Maintain(ctx) })
			t.Cleanup(p.kill)
			return p
		})
	})
}

func (p *process) kill() { p.upkeep.Stop(); <-p.upkeep.Idle() }

func (p *process) stop(otherSenders int) {
	p.kill()
	p.Leave(p.t.Context(), func(string) int { return otherSenders })
}

func (p *process) name() string {
	name, err := p.Name(p.t.Context(), "crm")
	require.NoError(p.t, err)
	return name
}

func (p *process) put(b backend.Bundle) {
	b.Service, b.Data = p.name(), []byte("x")
	if b.Oldest = b.Due; b.Due.IsZero() {
		b.Oldest = time.Now()
	}
	_, err := p.store.Put(p.t.Context(), []*backend.Bundle{&b})
	require.NoError(p.t, err)
}

// sees checks whether the process has the service's own queue, and how many tasks wait in its queue.
func (p *process) sees(owner bool, tasks int64) {
	p.t.Helper()
	accounts, err := p.Accounts(p.t.Context())
	require.NoError(p.t, err)
	assert.Equal(p.t, tasks, accounts["crm"].Tasks)
	assert.Equal(p.t, owner, p.name() == "crm")
	assert.Equal(p.t, owner, len(p.Problems()) == 0)
	assert.Equal(p.t, "crm", tenancy.Base(p.name()))
}

var oldURL, newURL = endpoint.Account("https://old.example"), endpoint.Account("https://new.example")

func TestASecondAccountGetsASideQueue(t *testing.T) {
	for _, accounts := range [][2]string{{"a", "b"}, {oldURL, newURL}} {
		onOneStore(t, func(_ *testing.T, start starter) {
			a, b := start(accounts[0], ""), start(accounts[1], "")
			a.put(backend.Bundle{Tasks: 1})
			b.put(backend.Bundle{Tasks: 10})
			time.Sleep(time.Hour)
			a.sees(true, 1)
			b.sees(false, 10)
			start(accounts[0], "").sees(true, 1)
			start(accounts[1], "").sees(false, 10)
			start("", "").sees(true, 1)
		})
	}
}

func TestAnAccountTakesOverOnlyAnEmptyQueueOrTheOneThatItReplaces(t *testing.T) {
	onOneStore(t, func(_ *testing.T, start starter) {
		start("a", "").stop(0)
		b := start("b", "")
		b.sees(true, 0)
		b.put(backend.Bundle{Tasks: 1})
		b.stop(0)

		c := start("c", "")
		c.put(backend.Bundle{Tasks: 10})
		c.put(backend.Bundle{Tasks: 100, Ordered: true})
		time.Sleep(time.Hour)
		c.sees(false, 110)
		c.stop(0)
		c = start("c", "b")
		time.Sleep(time.Minute)
		c.sees(true, 111)
	})
}

func TestACorrectedURLGetsTheBacklog(t *testing.T) {
	for name, replace := range map[string]func(old *process, start starter) *process{
		"at once after a stop": func(old *process, start starter) *process {
			old.stop(0)
			p := start(newURL, "")
			p.put(backend.Bundle{Tasks: 10})
			return p
		},
		"after a kill": func(old *process, start starter) *process {
			old.kill()
			p := start(newURL, "")
			p.put(backend.Bundle{Tasks: 10})
			time.Sleep(70 * time.Second)
			return p
		},
		"after a rolling deploy": func(old *process, start starter) *process {
			p := start(newURL, "")
			p.put(backend.Bundle{Tasks: 10})
			time.Sleep(5 * time.Minute)
			old.stop(1)
			time.Sleep(70 * time.Second)
			return p
		},
	} {
		t.Run(name, func(t *testing.T) {
			onOneStore(t, func(_ *testing.T, start starter) {
				old := start(oldURL, "")
				old.put(backend.Bundle{Tasks: 1})
				replace(old, start).sees(true, 11)
			})
		})
	}
}

func TestASecondInstallationLeavesTheFirstOnesBacklogAlone(t *testing.T) {
	onOneStore(t, func(_ *testing.T, start starter) {
		first, second := start(oldURL, ""), start(newURL, "")
		first.put(backend.Bundle{Tasks: 1})
		first.stop(1)
		time.Sleep(30 * time.Second)
		first = start(oldURL, "")
		first.sees(true, 1)

		time.Sleep(time.Hour)
		first.kill()
		time.Sleep(time.Hour)
		second.sees(false, 0)
	})
}

func TestAJobFollowsItsQueueToANewName(t *testing.T) {
	onOneStore(t, func(t *testing.T, start starter) {
		old := start("a", "")
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var names []string
		var wg sync.WaitGroup
		wg.Go(func() {
			old.Follow(ctx, "crm", func(ctx context.Context, name string) { names = append(names, name); <-ctx.Done() })
		})
		synctest.Wait()
		start("b", "a").sees(true, 0)
		wg.Wait()
		assert.Equal(t, []string{"crm", "crm@ca978112ca1b"}, names)
	})
}
