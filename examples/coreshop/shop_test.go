package main

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/core"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/runnertest"
)

// openShop returns a shop with 2 mugs of Ann's and 1 cap of Bob's, and the calls that it makes. Bob's endpoint is down.
func openShop(t *testing.T, r *runner.Runner, file string) (buy func(sku string) int, calls chan string) {
	t.Helper()
	calls = make(chan string, 100)
	others := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/bob" {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		body, _ := io.ReadAll(r.Body)
		calls <- r.URL.Path + " " + string(body)
	}))
	t.Cleanup(others.Close)
	db, err := openDB(t.Context(), file)
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	_, err = db.Exec(`INSERT INTO merchants VALUES ('ann', ?1 || '/ann'), ('bob', ?1 || '/bob');
		INSERT INTO products VALUES ('mug', 'ann', 2), ('cap', 'bob', 1)`, others.URL)
	require.NoError(t, err)
	s, err := newShop(r, db, others.URL+"/search")
	require.NoError(t, err)
	return func(sku string) int {
		answer := httptest.NewRecorder()
		r.Middleware(s.routes()).ServeHTTP(answer, httptest.NewRequest(http.MethodPost, "/checkout/"+sku, nil))
		return answer.Code
	}, calls
}

func TestCheckoutTellsTheMerchantAndTheIndex(t *testing.T) {
	r := runnertest.New(t)
	buy, _ := openShop(t, r.Runner, ":memory:")

	assert.Equal(t, http.StatusOK, buy("cap"))
	assert.Equal(t, http.StatusConflict, buy("cap"))

	assert.Equal(t, []Sale{{Merchant: "bob", Order: 1, SKU: "cap"}}, runnertest.Values[Sale](r, "webhooks"))
	assert.True(t, runnertest.Tasks[Sale](r, "webhooks")[0].InTx)
	assert.Equal(t, []Stock{{SKU: "cap", Left: 0}}, runnertest.Values[Stock](r, "index"))
	assert.True(t, runnertest.Tasks[Stock](r, "index")[0].Has(runner.Key("cap")))
}

func TestTheIndexGetsOneBatchAndAFailedWebhookWaits(t *testing.T) {
	r := runnertest.New(t)
	buy, calls := openShop(t, r.Runner, ":memory:")
	for _, sku := range []string{"cap", "mug", "mug"} {
		buy(sku)
	}

	fates := map[string][]runner.Fate{}
	for _, outcome := range r.Run() {
		fates[outcome.Service] = append(fates[outcome.Service], outcome.Fate)
	}
	assert.Equal(t, []runner.Fate{runnertest.FateQueued, runner.FateDelivered, runner.FateDelivered}, fates["webhooks"])
	assert.Equal(t, []runner.Fate{runner.FateDelivered, runner.FateDropped, runner.FateDelivered}, fates["index"])
	require.Len(t, calls, 3)
	assert.Contains(t, []string{<-calls, <-calls, <-calls}, `/search [{"sku":"cap","left":0},{"sku":"mug","left":0}]`)
}

func TestARealAppRelaysTheOutbox(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "shop.db")
	db, err := openDB(t.Context(), file)
	require.NoError(t, err)
	require.NoError(t, db.Close())
	app, err := core.OpenWith(t.Context(), core.Options{
		Vars:   map[string]string{"APP_OUTBOX_URL": "sqlite:" + file, "APP_DEFERRED_TASK_DATA_DIR": dir},
		Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	buy, calls := openShop(t, app.Runner, file)
	defer func() { assert.NoError(t, app.Shutdown(context.Background())) }()

	// The relay creates its table in the background.
	require.Eventually(t, func() bool { return buy("mug") == http.StatusOK }, time.Minute, 10*time.Millisecond)
	assert.ElementsMatch(t, []string{`/ann {"merchant":"ann","order":1,"sku":"mug"}`, `/search [{"sku":"mug","left":1}]`}, []string{<-calls, <-calls})
}
