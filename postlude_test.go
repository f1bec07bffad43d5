package postlude_test

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

func TestMain(m *testing.M) {
	// go-redis looks for a lost server from a goroutine that sleeps a second at a
	// time, and sees only then that its client is closed.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

// A logBuffer can be read while an app writes to it.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// settings loads vars, with a fresh data directory and time enough for a busy machine.
func settings(t *testing.T, vars map[string]string) (*config.Config, *logBuffer) {
	t.Helper()
	cfg, err := config.Load(vars)
	require.NoError(t, err)
	log := &logBuffer{}
	cfg.DataDir, cfg.Logger = t.TempDir(), slog.New(slog.NewTextHandler(log, nil))
	cfg.Breakers.StoreTimeout = 10 * time.Second
	return cfg, log
}

func start(t *testing.T, cfg *config.Config) *postlude.App {
	t.Helper()
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { stop(t, app) })
	return app
}

func stop(t *testing.T, app *postlude.App) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	assert.NoError(t, app.Shutdown(ctx))
}

func vendors(t *testing.T) *sandbox.Sandbox {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	return box
}

var purchase = event.Event{
	Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "1042", Total: 59.9},
	Page:    event.Page{URL: "https://shop.example/thanks"},
	Visitor: event.Visitor{ID: "s-77", UserID: "5021", Email: "eleni@mail.example", UserAgent: "Mozilla/5.0 Firefox/120.0"},
	Items:   []event.Item{{SKU: "411", Name: "Mug", Price: 29.95, Quantity: 2}},
}

func TestOpenNeedsNoVariableAndNoServer(t *testing.T) {
	t.Chdir(t.TempDir())
	app, err := postlude.Open(t.Context())
	require.NoError(t, err)
	defer stop(t, app)
	require.NoError(t, app.Track(t.Context(), purchase))
	assert.False(t, app.Meta.Enabled())
	assert.FileExists(t, ".postlude/queue.db")
	assert.FileExists(t, ".postlude/breakers.db")
}

func TestOpenReadsTheEnvironment(t *testing.T) {
	t.Setenv("APP_CB_META_THRESHOLD", "many")
	_, err := postlude.Open(t.Context())
	var invalid *config.Error
	require.ErrorAs(t, err, &invalid)
	assert.Equal(t, "APP_CB_META_THRESHOLD", invalid.Problems[0].Variable)
}

func TestAZeroConfigLeavesNoFile(t *testing.T) {
	t.Chdir(t.TempDir())
	log := &logBuffer{}
	stop(t, start(t, &config.Config{Logger: slog.New(slog.NewTextHandler(log, nil))}))
	files, err := os.ReadDir(".")
	require.NoError(t, err)
	assert.Empty(t, files)
	assert.Regexp(t, `^\S+ level=WARN msg="postlude started with no vendor.* queue=memory breakers=memory\n$`, log.String())
}

func TestOnePurchaseReachesAllFiveVendors(t *testing.T) {
	box := vendors(t)
	vars := box.Env()
	vars["APP_TRACK_TRUSTED_PROXIES"] = "192.0.2.0/24"
	cfg, log := settings(t, vars)
	app := start(t, cfg)
	assert.Regexp(t, `^\S+ level=INFO msg="postlude started" data_dir=/\S+ vendors="\[meta matomo manago project_agora advisable_ai\]" mode=inline queue=sqlite breakers=sqlite\n$`, log.String())

	request := httptest.NewRequest(http.MethodPost, "https://shop.example/pay", nil)
	request.Header.Set("X-Forwarded-For", "203.0.113.7")
	app.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, app.Track(r.Context(), purchase))
		assert.GreaterOrEqual(t, runner.Pending(r.Context()), 5)
	})).ServeHTTP(httptest.NewRecorder(), request)
	stop(t, app)

	require.Len(t, box.Meta.Events.All(), 1)
	assert.Equal(t, "order-1042", box.Meta.Events.All()[0].ID)
	assert.Equal(t, []string{"203.0.113.7"}, box.Meta.Events.All()[0].User["client_ip_address"])
	assert.Equal(t, []int{1, 1, 1, 1},
		[]int{box.Matomo.Entries.Total(), box.Manago.Events.Total(), box.ProjectAgora.Orders.Total(), box.Advisable.Interactions.Total()})
	assert.Empty(t, box.Problems())
}

func TestAWrongEventIsAnErrorEvenWithNoVendor(t *testing.T) {
	cfg, _ := settings(t, nil)
	var wrong *event.FieldError
	require.ErrorAs(t, start(t, cfg).Track(t.Context(), event.Event{Type: event.Purchase}), &wrong)
}

func TestShutdownTwiceAndTrackAfterIt(t *testing.T) {
	cfg, _ := settings(t, vendors(t).Env())
	app := start(t, cfg)
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() { stop(t, app) })
	}
	wg.Wait()
	require.ErrorIs(t, app.Track(t.Context(), purchase), runner.ErrClosed)
}

func TestAWebProcessWithoutCredentialsQueuesForAWorker(t *testing.T) {
	webCfg, _ := settings(t, map[string]string{"APP_DEFERRED_TASK_MODE": "queue", "APP_META_ENABLED": "true"})
	web := start(t, webCfg)
	require.NoError(t, web.Track(t.Context(), purchase))
	stop(t, web)

	box := vendors(t)
	workerCfg, _ := settings(t, box.Env())
	workerCfg.DataDir = webCfg.DataDir
	start(t, workerCfg)
	require.Eventually(t, func() bool { return box.Meta.Events.Total() == 1 }, time.Minute, 10*time.Millisecond)
}

func TestADirectoryThatCannotBeWrittenLeavesInlineSendingWorking(t *testing.T) {
	box := vendors(t)
	cfg, log := settings(t, box.Env())
	cfg.DataDir = filepath.Join(cfg.DataDir, "file")
	require.NoError(t, os.WriteFile(cfg.DataDir, nil, 0o600))
	app := start(t, cfg)
	assert.Equal(t, 1, strings.Count(log.String(), "code=queue_unavailable"), log)
	require.ErrorIs(t, app.Runner.Ready(), runner.ErrUnavailable)

	require.ErrorIs(t, app.Track(t.Context(), purchase, runner.Durable()), runner.ErrUnavailable)
	require.NoError(t, app.Track(t.Context(), purchase))
	stop(t, app)
	assert.Equal(t, 1, box.Meta.Events.Total())

	cfg.Runner.Mode = runner.ModeQueue
	_, err := postlude.New(t.Context(), cfg)
	require.ErrorContains(t, err, "queue mode needs")
}

func TestARedisThatNeverAnswersHoldsUpNeitherTheStartNorAPurchase(t *testing.T) {
	silent, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer silent.Close()
	box := vendors(t)
	vars := box.Env()
	vars["APP_DEFERRED_TASK_REDIS_URL"] = "redis://:s3cret@" + silent.Addr().String()
	cfg, log := settings(t, vars)
	cfg.Breakers.StoreTimeout = 0
	app := start(t, cfg)
	assert.Regexp(t, `^\S+ level=INFO msg="postlude started" .* queue=redis breakers=redis\n`, log.String(), "no timeout comes first")

	require.NoError(t, app.Track(t.Context(), purchase))
	require.Eventually(t, func() bool { return box.Meta.Events.Total() == 1 }, time.Minute, 10*time.Millisecond)
	silent.Close()
	stop(t, app)
	assert.NotContains(t, log.String(), "s3cret")
}

func TestAMissingDriverIsNamed(t *testing.T) {
	for variable, want := range map[string]struct{ url, module string }{
		"APP_CB_STORE_URL":      {"postgres://u:s3cret@127.0.0.1:1/shop", "github.com/jackc/pgx/v5/stdlib"},
		"APP_CB_META_STORE_URL": {"mysql://u:s3cret@127.0.0.1:1/shop", "github.com/go-sql-driver/mysql"},
	} {
		cfg, _ := settings(t, map[string]string{variable: want.url})
		_, err := postlude.New(t.Context(), cfg)
		require.ErrorContains(t, err, variable)
		require.ErrorContains(t, err, want.module)
		assert.NotContains(t, err.Error(), "s3cret")
	}
}

func TestAStartThatFailsLeavesNothingRunning(t *testing.T) {
	vars := vendors(t).Env()
	vars["APP_MANAGO_LOCATION"] = "no spaces allowed"
	cfg, _ := settings(t, vars)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	_, err := postlude.New(t.Context(), cfg)
	require.ErrorContains(t, err, "check APP_MANAGO_*")
	require.ErrorContains(t, err, "Location")
}

func TestEachBreakerCanHaveAStoreOfItsOwn(t *testing.T) {
	const open, closed = breaker.Open, breaker.Closed
	file := "sqlite:" + filepath.Join(t.TempDir(), "own.db")
	for name, c := range map[string]struct {
		vars map[string]string
		want [2]breaker.State // in the app whose call failed, and in another
	}{
		"the data directory": {map[string]string{}, [2]breaker.State{open, open}},
		"own memory":         {map[string]string{"APP_CB_PAY_API_STORE_URL": "memory:"}, [2]breaker.State{open, closed}},
		"own none":           {map[string]string{"APP_CB_PAY_API_STORE_URL": "none:"}, [2]breaker.State{closed, closed}},
		"common none":        {map[string]string{"APP_CB_STORE_URL": "none:"}, [2]breaker.State{closed, closed}},
		"own file over none": {map[string]string{"APP_CB_STORE_URL": "none:", "APP_CB_PAY_API_STORE_URL": file}, [2]breaker.State{open, open}},
		"switched off":       {map[string]string{"APP_CB_ENABLED": "false"}, [2]breaker.State{closed, closed}},
	} {
		t.Run(name, func(t *testing.T) {
			c.vars["APP_CB_PAY_API_THRESHOLD"], c.vars["APP_CB_PAY_API_COOLDOWN_SECONDS"] = "1", "1h"
			cfg, _ := settings(t, c.vars)
			for i, want := range c.want {
				app := start(t, cfg)
				b, err := app.Breakers.Get("pay-api")
				require.NoError(t, err)
				if i == 0 {
					require.ErrorIs(t, b.Do(t.Context(), func(context.Context) error { return assert.AnError }), assert.AnError)
				}
				_, err = app.Breakers.Statuses(t.Context())
				require.NoError(t, err)
				assert.Equal(t, want, b.Status().State, "app %d", i)
				stop(t, app)
			}
		})
	}
}

func TestWarningsAreLogged(t *testing.T) {
	cfg, log := settings(t, map[string]string{"APP_CB_META_TRESHOLD": "5"})
	start(t, cfg)
	assert.Contains(t, log.String(), "did you mean APP_CB_META_THRESHOLD?")
}
