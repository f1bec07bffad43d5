package e2e

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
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

// A shopDB is a shop's database, whose outbox two workers relay to an HTTP service.
type shopDB struct {
	*sql.DB
	*crm
	insert  string
	vars    map[string]string
	workers [2]*process
}

func onEachDatabase(t *testing.T, test func(*testing.T, *shopDB)) {
	t.Helper()
	t.Parallel()
	for name, open := range map[string]func(testing.TB) *testserver.Database{"postgres": testserver.Postgres, "mariadb": testserver.MariaDB, "sqlite": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := &shopDB{insert: "INSERT INTO postlude_outbox (body) VALUES (?)"}
			if s.crm, s.vars = newCRM(t); open != nil {
				server := open(t)
				s.DB, s.vars["APP_OUTBOX_URL"] = server.Open(), server.URL
			} else {
				path := filepath.Join(t.TempDir(), "shop.db")
				s.DB, _ = sql.Open("sqlite", path+"?_pragma=busy_timeout(60000)&_txlock=immediate")
				t.Cleanup(func() { s.Close() })
				require.NoError(t, s.Ping())
				s.vars["APP_OUTBOX_URL"] = "sqlite:" + path
			}
			if s.vars["APP_CRM_EVENTS"] = "login"; name == "postgres" {
				s.insert = strings.Replace(s.insert, "?", "$1", 1)
			}
			s.workers = [2]*process{launchWorker(t, s.vars).ready(t), launchWorker(t, s.vars).ready(t)}
			await(t, "the table is made", func() bool { return s.rows() == 0 })
			test(t, s)
		})
	}
}

// rows returns -1 if it cannot count them.
func (s *shopDB) rows() int {
	n := -1
	_ = s.QueryRow("SELECT count(*) FROM postlude_outbox").Scan(&n)
	return n
}

// write returns a transaction that has added a row.
func (s *shopDB) write(t *testing.T, body string) *sql.Tx {
	t.Helper()
	tx, err := s.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	_, err = tx.Exec(s.insert, body)
	require.NoError(t, err)
	return tx
}

func task(payload int) string { return fmt.Sprintf(`{"service":"crm","payload":%d}`, payload) }

func TestKilledRelaysLoseNoCommittedRowAndSendNoOther(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, s *shopDB) {
		want := map[string]bool{}
		for i := range 300 {
			if tx := s.write(t, task(i)); i%3 == 0 {
				require.NoError(t, tx.Rollback())
			} else {
				require.NoError(t, tx.Commit())
				want[strconv.Itoa(i)] = true
			}
			if victim := &s.workers[i/50%2]; i%50 == 49 {
				// The kill comes while rows are on their way.
				waiting := s.rows()
				await(t, "a relay is at work", func() bool { return s.rows() < max(waiting, 1) })
				require.NoError(t, (*victim).cmd.Process.Kill())
				*victim = launchWorker(t, s.vars).ready(t)
			}
		}
		for body := range want {
			s.await(t, body)
		}
		for _, call := range s.all() {
			assert.True(t, want[call.body], "%s was rolled back", call.body)
			assert.Equal(t, s.await(t, call.body).key, call.key, "a repeat keeps its id")
		}
		await(t, "the outbox is empty", func() bool { return s.rows() == 0 })
	})
}

func TestNoRowBlocksAnother(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, s *shopDB) {
		late := s.write(t, task(1))
		sqlite := strings.HasPrefix(s.vars["APP_OUTBOX_URL"], "sqlite") // It has one writer at a time.
		if sqlite {
			require.NoError(t, late.Commit())
		}
		for _, body := range []string{`{"type":"logn"}`, `{"service":"elsewhere","payload":1}`, `{"type":"login"}`, task(2)} {
			require.NoError(t, s.write(t, body).Commit())
		}
		s.await(t, "2")
		if !sqlite {
			require.NoError(t, late.Commit())
		}
		s.await(t, "1")

		shows := func(path, text string) {
			await(t, path+" has "+text, func() bool {
				page, _ := s.workers[0].get(path)
				return strings.Contains(string(page), text)
			})
		}
		shows("/v1/dead/outbox", "type must be")
		shows("/v1/status", `"outbox_rows"`)
		assert.Equal(t, 1, s.rows(), "the row of a service that no relay has")
		calls := s.all()
		require.Len(t, calls, 3)
		login := calls[slices.IndexFunc(calls, func(c crmCall) bool { return c.body[0] == '{' })]
		assert.WithinDuration(t, login.at, gjson.Get(login.body, "timestamp").Time(), patience)
		assert.Regexp(t, `^outbox-\d+-\d+-0$`, login.key)
	})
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
	onEachDatabase(t, func(t *testing.T, s *shopDB) {
		for row := range strings.Lines(string(rows)) {
			require.NoError(t, s.write(t, row).Commit())
		}
		s.await(t, `{"order":"1042"}`)
		await(t, "both arrive", func() bool { return len(s.all()) == 2 })
		login := s.all()[slices.IndexFunc(s.all(), func(c crmCall) bool { return c.key == "login-1" })]
		assert.Equal(t, `["2026-12-24T12:00:00Z","eleni@mail.example","https://shop.example/account"]`,
			gjson.Get(login.body, "[timestamp,data.visitor.email,data.page.url]").Raw)
	})
}
