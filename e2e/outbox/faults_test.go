//go:build unix && !race

package outbox

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	. "github.com/postlude-dev/postlude/internal/checks/outboxtest" //nolint:revive // It is these tests' vocabulary.
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/runner"
)

func sqliteShop(t *testing.T) *Shop {
	t.Helper()
	t.Parallel()
	s := NewShop(t, SQLite("sqlite"))
	s.CreateReleasedTable()
	return s
}

func TestARowThatCannotBeDeletedAfterAllIsSentOnce(t *testing.T) {
	t.Parallel()
	t.Run("PostgreSQL refuses the commit", func(t *testing.T) {
		t.Parallel()
		s := NewShop(t, testserver.Postgres)
		s.CreateReleasedTable()
		s.Write(Task(Receipts, Note{N: 1}), Task(Receipts, Note{N: 2}))
		s.Exec("CREATE TABLE pins (id bigint REFERENCES postlude_outbox DEFERRABLE INITIALLY DEFERRED)", "INSERT INTO pins VALUES (1)")
		s.AwaitProblem(s.Relay(), "outbox", "foreign key")
		time.Sleep(time.Second)
		s.Exec("DROP TABLE pins")
		s.Drain()
		assert.Equal(t, []int{1, 2}, s.Numbers(Receipts))
	})
	t.Run("a reader of the shop's keeps SQLite from committing", func(t *testing.T) {
		t.Parallel()
		s := NewShop(t, func(tb testing.TB) *testserver.Database {
			db := SQLite("sqlite")(tb)
			db.DSN = strings.Replace(db.DSN, "=wal", "=delete", 1)
			return db
		})
		s.CreateReleasedTable()
		s.Write(Task(Receipts, Note{N: 1}))
		s.Exec("CREATE TABLE postlude_outbox_owner AS SELECT '' AS namespace")
		reader, err := s.DB.BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true})
		require.NoError(t, err)
		require.NoError(t, reader.QueryRow("SELECT count(*) FROM postlude_outbox").Scan(new(int)))
		s.Relay()
		s.Relay()
		s.AwaitNote(Receipts, 1)
		s.AwaitProblem(s.App, "outbox", "locked")
		require.NoError(t, reader.Rollback())
		s.Drain()
		assert.Equal(t, []int{1}, s.Numbers(Receipts))
	})
}

func TestALockedRowHoldsUpTheOthersOnlyForAWhile(t *testing.T) {
	t.Parallel()
	s := NewShop(t, testserver.Postgres)
	s.CreateReleasedTable()
	s.Write(Task(Receipts, Note{N: 1}), Task(Receipts, Note{N: 2}))
	frozen, err := s.DB.Begin()
	require.NoError(t, err)
	_, err = frozen.Exec("SELECT FROM postlude_outbox WHERE id = 1 FOR UPDATE")
	require.NoError(t, err)
	s.AwaitProblem(s.Relay(), "outbox_rows", "locked")
	s.AwaitNote(Receipts, 2)
	require.NoError(t, frozen.Rollback())
	s.Drain()
	assert.Equal(t, []int{2, 1}, s.Numbers(Receipts))
}

func TestStuckRowsAreReadAboutOnce(t *testing.T) {
	s := sqliteShop(t)
	const stuck = 2000
	s.Write(slices.Repeat([]string{"stuck"}, stuck)...)
	at, err := outbox.Locate(s.Config.OutboxURL, "", "")
	require.NoError(t, err)
	var reads, corrected atomic.Int64
	stop, err := outbox.Start(t.Context(), outbox.Config{At: at, Runner: s.App.Runner, Log: slog.Default(), Defer: func(_ context.Context, row outbox.Contents) error {
		if reads.Add(1); string(row.Body) == "stuck" {
			return outbox.ErrUnserved
		}
		corrected.Add(1)
		return nil
	}})
	require.NoError(t, err)
	defer func() { assert.NoError(t, stop(t.Context())) }()
	s.AwaitProblem(s.App, "outbox_rows", fmt.Sprintf("row 1 stays in the outbox (%d in all)", stuck))
	s.Exec("UPDATE postlude_outbox SET body = 'right' WHERE id = 1")
	s.Await("the corrected row is taken", func() bool { return s.Rows() == stuck-1 })
	assert.EqualValues(t, 1, corrected.Load())
	assert.InDelta(t, stuck, reads.Load(), 20)
}

func TestARowIsTakenWholeOrNotAtAll(t *testing.T) {
	s := sqliteShop(t)
	first := Task(Receipts, Note{N: 1})
	s.Write(
		first+Task(Carts, Note{Pad: strings.Repeat("x", 300<<10)}),
		first+Task("elsewhere", Note{}),
		first+Task(Carts, Note{}, `"colour":"red"`),
		first+strings.Repeat(" ", 2<<20),
		Task(Receipts, Note{N: 2}),
	)
	s.AwaitProblem(s.Relay(), "outbox_rows", "(3 in all): over the limit")
	s.AwaitNote(Receipts, 2)
	assert.Equal(t, []int{2}, s.Numbers(Receipts))
}

func TestAnUnreadableRowIsADeadLetterUnderItsIDs(t *testing.T) {
	s := sqliteShop(t)
	s.Config.Runner.Mode = runner.ModeInline
	app := s.Start(s.Config)
	var broken atomic.Bool
	broken.Store(true)
	sent := make(chan int, 1)
	_, err := runner.Register(app.Runner, runner.Service[int]{
		Name: "picky", Send: func(_ context.Context, batch []int) error { sent <- batch[0]; return nil },
		Check: func(int) error {
			if broken.Load() {
				panic("eleni@mail.example")
			}
			return nil
		},
	})
	require.NoError(t, err)
	s.Write(`{"service":"picky","id":"t-7","payload":7}`, `{"service":"picky","id":"t-8","payload":8,`)
	for id, cause := range map[string]string{"t-7": "panicked", "t-8": "cut short"} {
		var letters []runner.DeadLetter
		s.Await(id+" is dead", func() bool {
			letters, _ = app.Runner.FindDead(t.Context(), outbox.Service, id)
			return len(letters) == 1
		})
		assert.Contains(t, letters[0].Message, cause)
		assert.NotContains(t, letters[0].Message, "eleni")
	}
	broken.Store(false)
	_, err = app.Runner.RetryDead(t.Context(), outbox.Service, "t-7")
	require.NoError(t, err)
	assert.Equal(t, 7, <-sent)
}

// writeAt commits a row for each body. All have one time, as rows of one millisecond do.
func writeAt(s *Shop, at time.Time, bodies ...string) {
	created := at.UTC().Format("', '2006-01-02 15:04:05.000'")
	s.Exec("INSERT INTO postlude_outbox (body, created_at) VALUES ('" + strings.Join(bodies, created+"), ('") + created + ")")
}

func TestARowIsNewerThanOneOfItsMillisecondThatWasTakenBefore(t *testing.T) {
	s, at := sqliteShop(t), time.Now()
	s.Relay()
	writeAt(s, at, Task(Carts, Note{N: 1}, `"key":"k"`))
	s.AwaitNote(Carts, 1)
	writeAt(s, at, Task(Carts, Note{N: 2}, `"key":"k"`), Task(Receipts, Note{N: 3}))
	s.Drain()
	assert.Equal(t, []int{1, 2}, s.Numbers(Carts))
}

func TestRowsOfOneMillisecondWithManyTasksKeepTheirOrderAcrossBatches(t *testing.T) {
	s := sqliteShop(t)
	const tasksInRow = 4
	bodies := make([]string, 600)
	for n := range len(bodies) * tasksInRow {
		bodies[n/tasksInRow] += Task(Steps, Note{N: n}, `"order_key":"k"`)
	}
	writeAt(s, time.Now(), bodies...)
	require.NoError(t, s.App.Shutdown(t.Context())) // Nothing is sent until all is queued.
	s.Relay()
	s.Await("the table is empty", func() bool { return s.Rows() == 0 })
	s.Config.OutboxWriteOnly, s.Config.Runner.Mode = true, runner.ModeInline
	s.App = s.Start(s.Config)
	s.Serve(Steps)
	s.Drain()
	assert.Len(t, s.Numbers(Steps), len(bodies)*tasksInRow)
	assert.True(t, slices.IsSorted(s.Numbers(Steps)))
}
