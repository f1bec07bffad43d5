//go:build unix

// Package outboxtest is the outbox's suite for any kind of database.
package outboxtest

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
	"github.com/postlude-dev/postlude/runner"
)

// patience bounds each wait. Only a failing test spends it.
const patience = 3 * time.Minute

// An Opener returns a new, empty database.
type Opener func(testing.TB) *testserver.Database

// SQLite returns the opener of a file in WAL mode, for the shop's driver.
func SQLite(driver string) Opener {
	return func(tb testing.TB) *testserver.Database {
		tb.Helper()
		path := filepath.Join(tb.TempDir(), "shop.db")
		dsn := path + "?_journal_mode=wal&_sync=off&_busy_timeout=120000&_txlock=immediate"
		return &testserver.Database{Driver: driver, DSN: dsn, URL: "sqlite:" + path}
	}
}

// A Shop has a database, and an app that writes rows and sends tasks but does not relay.
type Shop struct {
	DB  *sql.DB
	App *postlude.App
	// Config is that of the shop's relays.
	Config config.Config
	Lanes  map[string]*runner.Lane[Note]

	t  *testing.T
	at outbox.Place

	mu       sync.Mutex
	received map[string][]Note // by service
}

// Note is the payload of each service.
type Note struct {
	N   int    `json:"n"`
	Key string `json:"key,omitzero"`
	Pad string `json:"pad,omitzero"`
}

// The services. Steps is ordered, and nothing sends Stalled until [Shop.Serve] is called for it.
const (
	Receipts = "receipts"
	Carts    = "carts"
	Steps    = "steps"
	Stalled  = "stalled"
)

// NewShop returns a shop that has no outbox table yet.
func NewShop(t *testing.T, open Opener) *Shop {
	t.Helper()
	server := open(t)
	db, err := sql.Open(server.Driver, server.DSN)
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	db.SetMaxIdleConns(writers)
	require.NoError(t, db.Ping())
	s := &Shop{DB: db, t: t, Config: relayConfig(server.URL, t.TempDir()), Lanes: map[string]*runner.Lane[Note]{}, received: map[string][]Note{}}
	s.at, err = outbox.Locate(server.URL, "", "")
	require.NoError(t, err)

	cfg := s.Config
	cfg.OutboxWriteOnly, cfg.Runner.Mode = true, runner.ModeInline
	s.App = s.Start(cfg)
	for _, service := range []string{Receipts, Carts, Steps} {
		s.Serve(service)
	}
	return s
}

// Relays only queue, so that any repeat is a relay's and not a sender's.
func relayConfig(url, dataDir string) config.Config {
	return config.Config{
		OutboxURL: url, DataDir: dataDir, MaxQueueBytes: 1 << 20,
		Runner: runner.Config{Mode: runner.ModeQueue}, Logger: slog.New(slog.DiscardHandler),
	}
}

func register(app *postlude.App, service string, send func(context.Context, []Note) error) (*runner.Lane[Note], error) {
	return runner.Register(app.Runner, runner.Service[Note]{Name: service, Send: send, BatchSize: 200, Ordered: service == Steps, Concurrency: 1})
}

func registerAll(app *postlude.App) error {
	for _, service := range []string{Receipts, Carts, Steps, Stalled} {
		if _, err := register(app, service, func(context.Context, []Note) error { panic("a relay has sent") }); err != nil {
			return err
		}
	}
	return nil
}

// Start returns an app that ends with the test.
func (s *Shop) Start(cfg config.Config) *postlude.App {
	app, err := postlude.New(s.t.Context(), &cfg)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { assert.NoError(s.t, app.Shutdown(context.Background())) })
	return app
}

// Relay starts a relay in this process, and waits for its table.
func (s *Shop) Relay() *postlude.App {
	app := s.Start(s.Config)
	require.NoError(s.t, registerAll(app))
	s.Await("the table exists", func() bool { return s.Rows() >= 0 })
	return app
}

// Serve makes the shop's app send a service's tasks.
func (s *Shop) Serve(service string) {
	lane, err := register(s.App, service, func(_ context.Context, batch []Note) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.received[service] = append(s.received[service], batch...)
		return nil
	})
	require.NoError(s.t, err)
	s.Lanes[service] = lane
}

// Received returns what a service has been sent.
func (s *Shop) Received(service string) []Note {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.received[service])
}

// Numbers returns the N of each note that a service has been sent.
func (s *Shop) Numbers(service string) (numbers []int) {
	for _, note := range s.Received(service) {
		numbers = append(numbers, note.N)
	}
	return numbers
}

// Await waits until done.
func (s *Shop) Await(what string, done func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			status, _ := s.App.Runner.Status(s.t.Context())
			require.Failf(s.t, "gave up waiting until "+what, "%d rows; problems: %v", s.Rows(), status.Problems)
		}
	}
}

// AwaitNote waits until a service has been sent the note n.
func (s *Shop) AwaitNote(service string, n int) {
	s.t.Helper()
	s.Await(fmt.Sprint(service, " has ", n), func() bool { return slices.Contains(s.Numbers(service), n) })
}

// AwaitProblem waits until app shows a problem whose message has the text.
func (s *Shop) AwaitProblem(app *postlude.App, code, text string) {
	s.t.Helper()
	s.Await(code+" says "+text, func() bool {
		status, _ := app.Runner.Status(s.t.Context())
		return slices.ContainsFunc(status.Problems, func(p runner.Problem) bool { return p.Code == code && strings.Contains(p.Message, text) })
	})
}

// Drain waits until the table is empty, and each service has been sent all that was queued for it.
func (s *Shop) Drain() {
	s.t.Helper()
	s.Await("the table is empty", func() bool { return s.Rows() == 0 })
	emptied := time.Now()
	s.Await("the queues are empty", func() bool {
		asked := time.Now()
		status, err := s.App.Runner.Status(s.t.Context())
		for _, service := range status.Services {
			if service.Tasks.Queued > 0 {
				return false
			}
		}
		return err == nil && !status.Queue.Stale && asked.Sub(emptied) > time.Second // A status may be that old.
	})
}

// Rows counts the table's rows. It returns -1 if it cannot.
func (s *Shop) Rows() int {
	n := -1
	_ = s.DB.QueryRow("SELECT count(*) FROM postlude_outbox").Scan(&n)
	return n
}

// Exec runs statements that must succeed.
func (s *Shop) Exec(statements ...string) {
	s.t.Helper()
	for _, statement := range statements {
		_, err := s.DB.Exec(statement)
		require.NoError(s.t, err, statement)
	}
}

// Write commits a row for each body, in one statement.
func (s *Shop) Write(bodies ...string) {
	s.t.Helper()
	s.Exec("INSERT INTO postlude_outbox (body) VALUES ('" + strings.Join(bodies, "'), ('") + "')")
}

// Begin returns a transaction that has added a row.
func (s *Shop) Begin(body string) *sql.Tx {
	s.t.Helper()
	tx, err := s.DB.BeginTx(s.t.Context(), nil)
	require.NoError(s.t, err)
	_, err = tx.Exec(s.at.Insert(), body)
	require.NoError(s.t, err)
	return tx
}

// Task returns the JSON of a task. Each of fields is a name and its value.
func Task(service string, note Note, fields ...string) string {
	payload, _ := json.Marshal(note)
	return fmt.Sprintf(`{"service":%q,%s}`, service, strings.Join(append(fields, `"payload":`+string(payload)), ","))
}

func (s *Shop) onSQLite() bool { return s.at.Kind == storeurl.SQLite }
