package mattn

import (
	"context"
	"database/sql"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	_ "github.com/mattn/go-sqlite3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/runner"
)

const patience = 2 * time.Minute

func connect(t *testing.T, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn+"&_busy_timeout=60000&_txlock=immediate")
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	_, err = db.Exec("CREATE TABLE IF NOT EXISTS orders (id integer, note text)")
	require.NoError(t, err)
	return db
}

// start returns an app that has its outbox and its breakers at url.
func start(t *testing.T, url string) *postlude.App {
	t.Helper()
	app, err := postlude.New(t.Context(), &config.Config{OutboxURL: url, StoreURL: url, DataDir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, app.Shutdown(context.Background())) })
	return app
}

// sell commits orders for some seconds, and requires that each is sent once and that the file stays whole.
func sell(t *testing.T, db *sql.DB, app *postlude.App) {
	t.Helper()
	var sent atomic.Int64
	receipts, err := runner.Register(app.Runner, runner.Service[int]{Name: "receipts", Send: func(context.Context, []int) error {
		sent.Add(1)
		return nil
	}})
	require.NoError(t, err)
	search, err := app.Breakers.Get("search")
	require.NoError(t, err)
	const orders = 1000
	for id := range orders {
		tx, err := db.Begin()
		require.NoError(t, err, "order %d", id)
		_, err = tx.Exec("INSERT INTO orders VALUES (?, ?)", id, strings.Repeat("x", 2000))
		require.NoError(t, err, "order %d", id)
		require.NoError(t, receipts.DeferTx(t.Context(), tx, id), "order %d", id)
		require.NoError(t, tx.Commit(), "order %d", id)
		if time.Sleep(2 * time.Millisecond); id%100 == 0 {
			require.NoError(t, search.Reset(t.Context(), "test", "a write"))
		}
	}
	require.Eventually(t, func() bool { return sent.Load() >= orders }, patience, 20*time.Millisecond)
	require.NoError(t, app.Shutdown(t.Context()))
	assert.EqualValues(t, orders, sent.Load())
	var verdict string
	var kept int
	require.NoError(t, db.QueryRow("SELECT *, (SELECT count(*) FROM orders) FROM pragma_integrity_check").Scan(&verdict, &kept))
	assert.Equal(t, "ok", verdict)
	assert.Equal(t, orders, kept)
}

func TestTheShopsFileStaysWholeAndKeepsItsJournal(t *testing.T) {
	t.Parallel()
	for _, journal := range []string{"wal", "delete"} {
		t.Run(journal, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(t.TempDir(), "shop.db")
			db := connect(t, "sqlite3", path+"?_journal_mode="+journal)
			sell(t, db, start(t, "sqlite:"+path))
			var mode string
			require.NoError(t, connect(t, "sqlite3", path+"?").QueryRow("PRAGMA journal_mode").Scan(&mode))
			assert.Equal(t, journal, mode)
		})
	}
}

// A program may link mattn's driver only through a dependency, and use modernc's itself.
func TestAShopOnModerncIsAskedToNameItsDriver(t *testing.T) {
	t.Parallel()
	t.Run("it connects first", func(t *testing.T) {
		t.Parallel()
		path := filepath.Join(t.TempDir(), "shop.db")
		connect(t, "sqlite", path+"?_journal_mode=wal")
		app := start(t, "sqlite:"+path)
		require.Eventually(t, func() bool {
			status, _ := app.Runner.Status(t.Context())
			return slices.ContainsFunc(status.Problems, func(p runner.Problem) bool {
				return p.Code == "outbox" && strings.Contains(p.Message, "?driver=sqlite ")
			})
		}, patience, 20*time.Millisecond)
	})
	t.Run("the app connects first", func(t *testing.T) {
		t.Parallel()
		path := filepath.Join(t.TempDir(), "shop.db")
		app := start(t, "sqlite:"+path)
		db, err := sql.Open("sqlite", path)
		require.NoError(t, err)
		defer db.Close()
		require.ErrorContains(t, db.Ping(), "?driver=sqlite ")
		require.NoError(t, app.Shutdown(t.Context()))
		require.NoError(t, db.Ping())
	})
	t.Run("it has named it", func(t *testing.T) {
		t.Parallel()
		path := filepath.Join(t.TempDir(), "shop.db")
		db := connect(t, "sqlite", path+"?_journal_mode=wal")
		sell(t, db, start(t, "sqlite:"+path+"?driver=sqlite"))
	})
}
