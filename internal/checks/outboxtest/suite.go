//go:build unix

package outboxtest

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/runner"
)

// Run runs the suite, each test on a database of its own.
func Run(t *testing.T, open Opener) {
	t.Helper()
	t.Run("5000 rows pass kills, a full queue and a revoked grant", func(t *testing.T) {
		t.Parallel()
		testFaultsUnderLoad(t, NewShop(t, open))
	})
	var all sync.WaitGroup // The others mostly wait, so they run at once, whatever -parallel says.
	defer all.Wait()
	for name, test := range map[string]func(*testing.T, *Shop){
		"a relay does not wait for the shop's transactions": TestOpenTransactions,
		"a row is as old as its INSERT":                     testAge,
		"two relays keep the order of one statement's rows": testBulkOrder,
		"a second namespace needs its own table":            testNamespaces,
		"a check says whether the table will be created":    testProbe,
		"breakers can share the database":                   testBreakers,
	} {
		all.Go(func() { t.Run(name, func(t *testing.T) { test(t, NewShop(t, open)) }) })
	}
}

// TestOpenTransactions is exported for servers with other settings.
func TestOpenTransactions(t *testing.T, s *Shop) {
	s.CreateReleasedTable()
	s.Write(Task("elsewhere", Note{}), Task(Receipts, Note{N: 1}))
	late := s.Begin(Task(Receipts, Note{N: 2}))
	if s.onSQLite() { // It has one writer at a time.
		require.NoError(t, late.Commit())
	}
	s.Write(Task(Receipts, Note{N: 3}), Task(Receipts, Note{N: 4}), Task("elsewhere", Note{}))
	relay := s.Relay()
	s.AwaitNote(Receipts, 4)
	s.AwaitProblem(relay, "outbox_rows", "row 1 stays in the outbox (2 in all)")
	if !s.onSQLite() {
		require.NoError(t, late.Commit())
	}
	s.AwaitNote(Receipts, 2)
	s.Exec("DELETE FROM postlude_outbox WHERE body LIKE '%elsewhere%'")
	s.Drain()
	assert.ElementsMatch(t, []int{1, 2, 3, 4}, s.Numbers(Receipts))
}

func testAge(t *testing.T, s *Shop) {
	s.CreateReleasedTable()
	carts := s.Lanes[Carts]
	s.Write(Task(Carts, Note{N: 1}, `"key":"cancelled"`, `"delay_seconds":1`))
	require.NoError(t, carts.Cancel(t.Context(), "cancelled"))
	s.Write(Task(Carts, Note{N: 2}, `"key":"replaced"`, `"delay_seconds":1`))
	require.NoError(t, carts.Defer(t.Context(), Note{N: 3}, runner.Key("replaced")))
	s.AwaitNote(Carts, 3)
	time.Sleep(5 * time.Millisecond) // The table's times are cut to milliseconds.
	s.Write(Task(Carts, Note{N: 4}, `"key":"cancelled"`, `"delay_seconds":3`))
	s.Relay()
	s.AwaitNote(Carts, 4)
	s.Drain()
	assert.Equal(t, []int{3, 4}, s.Numbers(Carts))
}

func testBulkOrder(t *testing.T, s *Shop) {
	s.CreateReleasedTable()
	s.Relay()
	s.Relay()
	bodies := make([]string, 1500)
	for n := range bodies {
		bodies[n] = Task(Steps, Note{N: n}, `"order_key":"k"`)
	}
	s.Write(bodies...)
	s.Drain()
	assert.Len(t, s.Numbers(Steps), len(bodies))
	assert.True(t, slices.IsSorted(s.Numbers(Steps)))
}

func testNamespaces(t *testing.T, s *Shop) {
	first := s.Relay()
	s.Write(Task(Receipts, Note{N: 1}))
	s.Drain()
	require.NoError(t, first.Shutdown(t.Context()))

	s.Write(Task(Receipts, Note{N: 2}))
	s.Config.Namespace = "outlet"
	s.AwaitProblem(s.Relay(), "shared_outbox", `and not to "outlet"`)
	_, err := s.probe()
	require.ErrorContains(t, err, "belongs to the namespace")

	s.Config.OutboxTable, s.Config.Runner.Mode = "Order", runner.ModeInline // a reserved word
	outlet, got := s.Start(s.Config), make(chan Note, 1)
	receipts, err := register(outlet, Receipts, func(_ context.Context, batch []Note) error { got <- batch[0]; return nil })
	require.NoError(t, err)
	s.Await("its table exists", func() bool { return receipts.DeferTx(t.Context(), s.DB, Note{N: 3}) == nil })
	assert.Equal(t, 3, (<-got).N)
	assert.Equal(t, 1, s.Rows(), "the first namespace's row")
}

func (s *Shop) probe() (note string, _ error) {
	at, err := outbox.Locate(s.Config.OutboxURL, s.Config.OutboxTable, s.Config.Namespace)
	require.NoError(s.t, err)
	return outbox.Probe(s.t.Context(), at)
}

func testProbe(t *testing.T, s *Shop) {
	note, err := s.probe()
	require.NoError(t, err)
	assert.Contains(t, note, "will be created")
	assert.Equal(t, -1, s.Rows(), "a check creates nothing")
	if s.onSQLite() {
		return
	}
	user := s.addUser()
	_, err = s.probe()
	require.ErrorContains(t, err, "denied")

	s.Exec(strings.Split(strings.TrimSuffix(s.at.Schema(), ";\n"), ";")...)
	s.Exec("GRANT SELECT, UPDATE ON postlude_outbox TO " + user)
	_, err = s.probe()
	require.ErrorContains(t, err, "denied")
	s.Exec("GRANT DELETE ON postlude_outbox TO " + user)
	note, err = s.probe()
	require.NoError(t, err)
	assert.Empty(t, note)
}

func testBreakers(t *testing.T, s *Shop) {
	cfg := s.Config
	cfg.OutboxURL, cfg.StoreURL, cfg.Breakers.StoreTimeout = "", cfg.OutboxURL, patience
	for range 3 { // Each new process meets the sessions that a pooler has kept from the last.
		one, other := s.Start(cfg), s.Start(cfg)
		here, err := one.Breakers.Get("search")
		require.NoError(t, err)
		there, err := other.Breakers.Get("search")
		require.NoError(t, err)
		require.NoError(t, here.ForceOpen(t.Context(), "test", ""))
		s.Await("the other sees it open", func() bool { return there.Status().State == breaker.Open })
		require.NoError(t, there.Release(t.Context(), "test", ""))
		s.Await("the first sees it released", func() bool { return !here.Status().Forced })
		require.NoError(t, errors.Join(one.Breakers.StoreErr(), one.Shutdown(t.Context()), other.Shutdown(t.Context())))
	}
}
