package worker

import (
	"database/sql"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

func TestForgetExitsWithThreeIfAServiceWithTasksCannotBeSearched(t *testing.T) {
	t.Parallel()
	f := newStoppedFleet(t).afterOutage("mail", "eleni@mail.example")
	got := f.run("forget", "--email", "eleni@mail.example")
	assert.Equal(t, 3, got.code)
	assert.Contains(t, got.stdout, "Not searched: mail.")
	assert.Contains(t, got.stderr, "complete=false")

	f.vars["APP_HTTP_SERVICES"], f.vars["APP_CRM_URL"] = "crm", "http://127.0.0.1:1"
	f.succeed("queue", "purge", "mail")
	f.succeed("dead", "purge", "mail")
	assert.Contains(t, f.succeed("forget", "--email", "eleni@mail.example").stderr, "complete=true")
}

func TestForgetExitsWithThreeIfItIsRunWithoutTheShopsSettings(t *testing.T) {
	t.Parallel()
	got := newStoppedFleet(t).run("forget", "--email", "eleni@mail.example")
	assert.Equal(t, 3, got.code)
	assert.Contains(t, got.stdout, "No service is on or has tasks here")
}

func TestForgetFindsTheShopperInRowsThatCouldNotBeRead(t *testing.T) {
	t.Parallel()
	f, path := newStoppedFleet(t), filepath.Join(t.TempDir(), "shop.db")
	f.vars["APP_OUTBOX_URL"], f.vars["APP_WORKER_ADDR"] = "sqlite:"+path, "127.0.0.1:0"
	f.vars["APP_MATOMO_URL"], f.vars["APP_MATOMO_SITE_ID"] = "http://127.0.0.1:1", "1"
	db, err := sql.Open("sqlite", path)
	require.NoError(t, err)
	defer db.Close()
	_, err = db.ExecContext(t.Context(), f.succeed("outbox", "schema").stdout)
	require.NoError(t, err)
	rows := []string{
		`{"type":"purchse","visitor":{"email":"Eleni@mail.example"}}`,
		`[{"type":"purchse","visitor":{"id":"s-1"}}, {"type":"login", "visitor" : {"user_id":5021}}]`,
		`{"type":"login","visitor":{"phone":"+30 694 123 4567","city":"cut sho`,
		"{\"name\":\"\xff\",\"visitor\":{\"id\":\"s-77\"}}",
		`{"type":"purchse","visitor":{"email":"nikos@mail.example"},"order":{"id":5021}}`,
		`no JSON`,
	}
	for _, row := range rows {
		_, err = db.ExecContext(t.Context(), "INSERT INTO postlude_outbox (body) VALUES (?)", row)
		require.NoError(t, err)
	}
	worker := startWorker(t, f.vars)
	for deadline := time.Now().Add(patience); len(printedJSON[operate.Page](f, "dead", "list").Letters) < len(rows); time.Sleep(250 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), worker.stderr.String())
	}
	worker.stop()

	done := printedJSON[operate.Forgotten](f, "forget", "--email", "eleni@mail.example", "--user-id", "5021", "--phone", "6941234567", "--visitor-id", "s-77")

	assert.Equal(t, runner.Erased{DeadLetters: 4, Unchecked: 1}, done.Services["outbox"])
	left := f.succeed("dead", "list", "--payloads").stdout
	assert.Contains(t, left, "nikos")
	assert.NotContains(t, left, "Eleni")
}
