package e2e

import (
	"database/sql"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
)

// A shopDB is a shop's database, whose outbox a worker relays to an HTTP service.
// Package e2e/outbox has the tests for each kind of database.
type shopDB struct {
	*sql.DB
	*crm
	vars map[string]string
}

func newShopDB(t *testing.T) *shopDB {
	t.Helper()
	t.Parallel()
	s, path := new(shopDB), filepath.Join(t.TempDir(), "shop.db")
	s.crm, s.vars = newCRM(t)
	s.vars["APP_OUTBOX_URL"], s.vars["APP_OUTBOX_TABLE"], s.vars["APP_CRM_EVENTS"] = "sqlite:"+path, "shop_outbox", "login"
	s.DB, _ = sql.Open("sqlite", path+"?_busy_timeout=60000")
	t.Cleanup(func() { s.Close() })
	require.NoError(t, s.Ping())
	return s
}

// command returns the output of a command that succeeds.
func (s *shopDB) command(t *testing.T, args ...string) string {
	t.Helper()
	return runWorker(t, s.vars, 0, args...)
}

// relay creates the table by hand, fills it, and starts a worker.
func (s *shopDB) relay(t *testing.T, rows ...string) *process {
	t.Helper()
	require.NoError(t, execute(s.DB, s.command(t, "outbox", "schema")))
	for _, row := range rows {
		_, err := s.Exec("INSERT INTO shop_outbox (body) VALUES (?)", row)
		require.NoError(t, err)
	}
	return launchWorker(t, s.vars).ready(t)
}

func TestAnOperatorFindsAndPurgesAnInvalidRowByItsOrder(t *testing.T) {
	s := newShopDB(t)
	assert.Contains(t, s.command(t, "check", "--connect"), "ok: outbox: the table shop_outbox will be created")
	worker := s.relay(t, `{"type":"purchase","order":{"id":901,"total":"much"}}`, `{"type":"login"}`)
	await(t, "the row is dead", func() bool {
		page, _ := worker.get("/v1/dead/outbox")
		return strings.Contains(string(page), "order.total must be") && len(s.all()) == 1
	})
	worker.stop(t)
	assert.Regexp(t, `outbox.*dead`, s.command(t, "find", "901"))
	assert.Regexp(t, `\b1\b`, s.command(t, "dead", "purge", "outbox", "--id", "901"))

	login := s.all()[0]
	assert.WithinDuration(t, login.at, gjson.Get(login.body, "timestamp").Time(), patience)
	assert.Regexp(t, `^outbox-2-\d{13}-0$`, login.key)
}

func TestAPgxTransactionCanTrack(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	service, vars := newCRM(t)
	vars["APP_OUTBOX_URL"], vars["APP_CRM_EVENTS"] = server.URL, "login"
	cfg, err := config.Load(vars)
	require.NoError(t, err)
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	defer func() { assert.NoError(t, app.Shutdown(t.Context())) }()
	conn, err := pgx.Connect(t.Context(), server.URL)
	require.NoError(t, err)
	defer conn.Close(t.Context())

	await(t, "the event is written", func() bool {
		return pgx.BeginFunc(t.Context(), conn, func(tx pgx.Tx) error {
			return app.TrackTx(t.Context(), runner.TxOf(tx.Exec), event.Event{Type: event.Login, ID: "e1"})
		}) == nil
	})
	await(t, "it arrives", func() bool { return len(service.all()) > 0 })
	assert.Equal(t, "e1", service.all()[0].key)
}

// The fixture has a row as TrackTx writes it, and one as DeferTx does. Every later release must relay it unchanged.
func TestRowsOfVersion1AreStillRelayed(t *testing.T) {
	rows, err := os.ReadFile("testdata/outbox-v1.jsonl")
	require.NoError(t, err)
	s := newShopDB(t)
	s.relay(t, slices.Collect(strings.Lines(string(rows)))...)
	s.await(t, `{"order":"1042"}`)
	await(t, "both arrive", func() bool { return len(s.all()) == 2 })
	login := s.all()[slices.IndexFunc(s.all(), func(c crmCall) bool { return c.key == "login-1" })]
	assert.Equal(t, `["2026-12-24T12:00:00Z","eleni@mail.example","https://shop.example/account"]`,
		gjson.Get(login.body, "[timestamp,data.visitor.email,data.page.url]").Raw)
}

// The fixture has two rows with options and one key, and a row whose first task was queued when the queue filled.
func TestRowsWithAHeadAreStillRelayed(t *testing.T) {
	fixture, err := os.ReadFile("testdata/outbox-v2.json")
	require.NoError(t, err)
	var rows []string
	require.NoError(t, json.Unmarshal(fixture, &rows))
	s := newShopDB(t)
	worker := s.relay(t, rows...)
	assert.Equal(t, "reminder-2", s.await(t, `"newer"`).key)
	s.await(t, `"second"`)
	worker.stop(t)
	assert.Len(t, s.all(), 2)
	assert.Contains(t, s.command(t, "find", "1042"), "superseded")
}
