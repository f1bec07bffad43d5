package config_test

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/runner"
)

// vars turns NAME=value pairs into a map.
func vars(pairs ...string) map[string]string {
	m := map[string]string{}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		m[name] = value
	}
	return m
}

func load(t *testing.T, pairs ...string) *config.Worker {
	t.Helper()
	w, err := config.LoadWorker(vars(pairs...))
	require.NoError(t, err)
	return w
}

// problems returns the messages of a load that must fail, by variable.
func problems(t *testing.T, pairs ...string) map[string]string {
	t.Helper()
	_, err := config.LoadWorker(vars(pairs...))
	var invalid *config.Error
	require.ErrorAs(t, err, &invalid, pairs)
	m := map[string]string{}
	for _, p := range invalid.Problems {
		require.NotContains(t, m, p.Variable, "reported twice")
		m[p.Variable] = p.Message
	}
	return m
}

func variable(t *testing.T, w *config.Worker, name string) config.Variable {
	t.Helper()
	for _, v := range w.Variables {
		if v.Name == name {
			return v
		}
	}
	require.Failf(t, "variable is not listed", "%s", name)
	return config.Variable{}
}

func breakerOf(t *testing.T, w *config.Worker, name string) breaker.Settings {
	t.Helper()
	s, err := w.Breakers.Settings(name)
	require.NoError(t, err)
	return s
}

func laneOf(t *testing.T, w *config.Worker, name string) runner.Settings {
	t.Helper()
	s, err := w.Runner.Settings(name)
	require.NoError(t, err)
	return s
}

func TestNoVariableIsNeeded(t *testing.T) {
	w := load(t)
	assert.Equal(t, 10*time.Second, w.Runner.Budget)
	assert.Equal(t, runner.ModeInline, w.Runner.Mode)
	assert.Equal(t, ".postlude", w.DataDir)
	assert.Equal(t, int64(2<<30), w.MaxQueueBytes)
	assert.Equal(t, "127.0.0.1:8480", w.Addr)
	assert.False(t, w.Breakers.Disabled)
	assert.Zero(t, w.Meta)
	assert.Empty(t, w.Warnings)
	for _, name := range []string{"meta", "matomo", "manago", "project_agora", "advisable_ai", "own"} {
		assert.Equal(t, breaker.Settings{
			Strategy: breaker.Consecutive, Threshold: 3, Cooldown: 30 * time.Second, CooldownMultiplier: 2,
			StateTTLBuffer: 5 * time.Minute, Window: time.Minute, FailureRate: 50, MinRequests: 10, SuccessThreshold: 1,
		}, breakerOf(t, w, name))
		assert.Zero(t, laneOf(t, w, name), "a service's own defaults must stand")
	}
}

func TestTheDefaultsAreTheBreakersOwn(t *testing.T) {
	want, err := breaker.Settings{}.Resolve()
	require.NoError(t, err)
	got, err := breakerOf(t, load(t), "meta").Resolve()
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestTheEnvironmentOfTheProcessPlaysNoPart(t *testing.T) {
	t.Setenv("MODE", "queue")
	t.Setenv("APP_DEFERRED_TASK_MODE", "queue")
	cfg, err := config.Load(nil)
	require.NoError(t, err)
	assert.Equal(t, runner.ModeInline, cfg.Runner.Mode)
}

func TestEmptyMeansUnset(t *testing.T) {
	for _, empty := range []string{"", "  ", `""`, "null", "NULL"} {
		w := load(t, "APP_META_TIMEOUT_SECONDS="+empty, "APP_META_ACCESS_TOKEN="+empty, "APP_DEFERRED_TASK_DATA_DIR="+empty)
		assert.Equal(t, load(t).Variables, w.Variables)
	}
}

func TestEveryGeneralVariableReachesItsField(t *testing.T) {
	w := load(t, "APP_DEFERRED_TASK_BUDGET_SECONDS=0.25", "APP_DEFERRED_TASK_MODE=queue", "APP_DEFERRED_TASK_REDIS_URL=redis://cache",
		"APP_DEFERRED_TASK_DATA_DIR=/data", "APP_DEFERRED_TASK_NAMESPACE=shop-1", "APP_DEFERRED_TASK_MAX_QUEUE_MB=3",
		"APP_CB_ENABLED=false", "APP_CB_STORE_URL=memory:", "APP_CB_STORE_TABLE=breakers", "APP_CB_STORE_TIMEOUT_SECONDS=1",
		"APP_TRACK_TRUSTED_PROXIES=10.0.0.0/8", "APP_TRACK_REQUIRE_CONSENT=true", "APP_TRACK_DEFAULT_COUNTRY=GR",
		"APP_WORKER_ADDR=:9000", "APP_WORKER_ADMIN_TOKEN=a", "APP_WORKER_INGEST_TOKEN=i", "APP_LOG_LEVEL=debug", "APP_LOG_FORMAT=json")
	w.Runner.Settings, w.Breakers.Settings, w.Variables, w.Destinations = nil, nil, nil, nil
	assert.Equal(t, "10.0.0.0/8", w.Policy.TrustedProxies[0].String()) // A prefix has no exported fields.
	assert.EqualExportedValues(t, &config.Worker{
		Config: &config.Config{
			Runner:   runner.Config{Budget: 250 * time.Millisecond, Mode: runner.ModeInline},
			Breakers: breaker.Config{Disabled: true, StoreTimeout: time.Second},
			Policy:   event.Policy{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}, RequireConsent: true, DefaultCountry: "GR"},
			RedisURL: "redis://cache", DataDir: "/data", Namespace: "shop-1", MaxQueueBytes: 3 << 20,
			StoreURL: "memory:", StoreURLs: map[string]string{}, StoreTable: "breakers",
		},
		Addr: ":9000", AdminToken: "a", IngestToken: "i", LogLevel: slog.LevelDebug, LogFormat: "json",
	}, w)
}

func TestEveryServiceVariableReachesItsField(t *testing.T) {
	for name, s := range map[string]string{"meta": "META", "advisable_ai": "ADVISABLE_AI", "api.stripe-eu.com": "API_STRIPE_EU_COM"} {
		var pairs []string
		for pair := range strings.FieldsSeq(`THRESHOLD=5 COOLDOWN_SECONDS=6 MAX_COOLDOWN_SECONDS=7 COOLDOWN_MULTIPLIER=1.5
			STATE_TTL_BUFFER=8 ON_OPEN=drop STRATEGY=rate WINDOW_SECONDS=9 FAILURE_RATE=25 MIN_REQUESTS=11 SUCCESS_THRESHOLD=2
			PROBE_TTL_SECONDS=12 SLOW_CALL_SECONDS=0.5 FAILURE_STATUS_CODES=503,408 STORE_URL=none:`) {
			pairs = append(pairs, "APP_CB_"+s+"_"+pair)
		}
		for pair := range strings.FieldsSeq(`ENABLED=no TIMEOUT_SECONDS=4 CONCURRENCY=3 BATCH_SIZE=20 RATE_PER_SECOND=0.5
			MAX_AGE_SECONDS=60 MAX_ATTEMPTS=6 ON_UNSURE=dead LINGER_SECONDS=0.25`) {
			pairs = append(pairs, "APP_"+s+"_"+pair)
		}
		w := load(t, pairs...)
		assert.Empty(t, w.Warnings)
		assert.Equal(t, breaker.Settings{
			Threshold: 5, Cooldown: 6 * time.Second, MaxCooldown: 7 * time.Second, CooldownMultiplier: 1.5, StateTTLBuffer: 8 * time.Second,
			Strategy: breaker.Rate, Window: 9 * time.Second, FailureRate: 25, MinRequests: 11, SuccessThreshold: 2,
			ProbeTTL: 12 * time.Second, SlowCall: 500 * time.Millisecond, FailureStatusCodes: []int{408, 503},
		}, breakerOf(t, w, name))
		assert.Equal(t, runner.Settings{
			Disabled: true, Timeout: 4 * time.Second, Concurrency: 3, BatchSize: 20, RatePerSecond: 0.5,
			MaxAge: time.Minute, MaxAttempts: 6, OnOpen: runner.OnOpenDrop, OnUnsure: runner.OnUnsureDead, Linger: 250 * time.Millisecond,
		}, laneOf(t, w, name))
		assert.Equal(t, "none:", w.StoreURLOf(name))
		assert.Equal(t, 3, breakerOf(t, w, "matomo").Threshold)
	}
}

func TestALingerOfZeroOverridesTheServicesOwn(t *testing.T) {
	w := load(t, "APP_SEARCH_LINGER_SECONDS=0", "APP_SMS_LINGER_SECONDS=off", "APP_MAIL_BATCH_SIZE=5")
	assert.Negative(t, laneOf(t, w, "search").Linger)
	assert.Negative(t, laneOf(t, w, "sms").Linger)
	assert.Zero(t, laneOf(t, w, "mail").Linger)
}

func TestEveryVendorVariableReachesItsField(t *testing.T) {
	w := load(t, strings.Fields(`
		APP_META_PIXEL_ID=1 APP_META_ACCESS_TOKEN=t APP_META_APP_SECRET=s APP_META_URL=https://m.example
		APP_META_API_VERSION=v1.0 APP_META_TEST_EVENT_CODE=c
		APP_MATOMO_URL=https://o.example/matomo.php APP_MATOMO_SITE_ID=2 APP_MATOMO_TOKEN_AUTH=t
		APP_MANAGO_URL=https://n.example/api/ APP_MANAGO_CLIENT_ID=c APP_MANAGO_API_SECRET=s APP_MANAGO_OWNER=o@shop.example
		APP_MANAGO_API_KEY=k APP_MANAGO_LOCATION=l APP_MANAGO_SHOP_NAME=n APP_MANAGO_LOOKUP_TIMEOUT_SECONDS=1
		APP_PROJECT_AGORA_URL=https://p.example APP_PROJECT_AGORA_API_KEY=k APP_PROJECT_AGORA_CATALOG_ID=c
		APP_PROJECT_AGORA_TEAM_ID=t APP_PROJECT_AGORA_GTIN_PREFIX=g APP_PROJECT_AGORA_LOOKUP_TIMEOUT_SECONDS=2
		APP_ADVISABLE_AI_URL=https://a.example APP_ADVISABLE_AI_APP_ID=i APP_ADVISABLE_AI_APP_SECRET=s
		APP_ADVISABLE_AI_APP_ID_HEADER=x-i APP_ADVISABLE_AI_APP_SECRET_HEADER=x-s APP_ADVISABLE_AI_PATH_CART_ADDITION=/c
		APP_ADVISABLE_AI_LOOKUP_TIMEOUT_SECONDS=3`)...)
	assert.Empty(t, w.Warnings)
	assert.Equal(t, meta.Config{Enabled: true, PixelID: "1", AccessToken: "t", AppSecret: "s", URL: "https://m.example", APIVersion: "v1.0", TestEventCode: "c"}, w.Meta)
	assert.Equal(t, matomo.Config{Enabled: true, URL: "https://o.example/matomo.php", SiteID: "2", TokenAuth: "t"}, w.Matomo)
	assert.Equal(t, manago.Config{
		Enabled: true, URL: "https://n.example/api", ClientID: "c", APISecret: "s", Owner: "o@shop.example",
		APIKey: "k", Location: "l", ShopName: "n", LookupTimeout: time.Second,
	}, w.Manago)
	assert.Equal(t, projectagora.Config{Enabled: true, URL: "https://p.example", APIKey: "k", CatalogID: "c", TeamID: "t", GTINPrefix: "g", LookupTimeout: 2 * time.Second}, w.ProjectAgora)
	assert.Equal(t, advisable.Config{
		Enabled: true, URL: "https://a.example", AppID: "i", AppSecret: "s", AppIDHeader: "x-i", AppSecretHeader: "x-s",
		Paths: advisable.Paths{CartAddition: "/c"}, LookupTimeout: 3 * time.Second,
	}, w.Advisable)
}

func TestDefaultsServeEveryNameWithoutAValueOfItsOwn(t *testing.T) {
	w := load(t, "APP_CB_DEFAULT_THRESHOLD=7", "APP_CB_DEFAULT_ON_OPEN=drop", "APP_CB_DEFAULT_SLOW_CALL_SECONDS=1", "APP_CB_DEFAULT_STORE_URL=memory:",
		"APP_CB_META_THRESHOLD=9", "APP_CB_META_SLOW_CALL_SECONDS=off", "APP_CB_META_ON_OPEN=requeue", "APP_CB_SEARCH_COOLDOWN_SECONDS=1")
	for name, want := range map[string]int{"meta": 9, "matomo": 7, "search": 7, "never-named": 7} {
		assert.Equal(t, want, breakerOf(t, w, name).Threshold, name)
		assert.Equal(t, name != "meta", breakerOf(t, w, name).SlowCall == time.Second, name)
		assert.Equal(t, name != "meta", laneOf(t, w, name).OnOpen == runner.OnOpenDrop, name)
	}
	assert.Equal(t, "memory:", w.StoreURL)
	assert.Equal(t, "APP_CB_DEFAULT_THRESHOLD", variable(t, w, "APP_CB_SEARCH_THRESHOLD").Source)
}

func TestAllBadValuesAreReportedTogetherAndOnce(t *testing.T) {
	assert.Equal(t, map[string]string{
		"APP_DEFERRED_TASK_MODE":             `must be inline or queue (it is "fast")`,
		"APP_CB_DEFAULT_THRESHOLD":           `must be a whole number from 1 to 1000000000 (it is "0")`,
		"APP_CB_META_ON_OPEN":                `must be requeue or drop (it is "retry")`,
		"APP_CB_PAYMENT_API_STRATEGY":        `must be consecutive, count or rate (it is "best")`,
		"APP_PAYMENT_API_ENABLED":            `must be true or false (it is "maybe")`,
		"APP_CB_MANAGO_MAX_COOLDOWN_SECONDS": "must be at least the cooldown, 30 s (it is 20)",
		"APP_META_ACCESS_TOKEN":              "must be set along with APP_META_PIXEL_ID, unless APP_META_ENABLED is false",
	}, problems(t, "APP_DEFERRED_TASK_MODE=fast", "APP_CB_DEFAULT_THRESHOLD=0", "APP_CB_META_ON_OPEN=retry",
		"APP_CB_PAYMENT_API_STRATEGY=best", "APP_PAYMENT_API_ENABLED=maybe", "APP_MATOMO_TIMEOUT_SECONDS=10",
		"APP_CB_MANAGO_MAX_COOLDOWN_SECONDS=20", "APP_META_PIXEL_ID=1"))
}

func TestACooldownAboveAnInheritedMaximumIsBlamedOnce(t *testing.T) {
	got := problems(t, "APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS=60", "APP_CB_META_COOLDOWN_SECONDS=90")
	assert.Len(t, got, 1)
	assert.Contains(t, got["APP_CB_META_COOLDOWN_SECONDS"], "APP_CB_META_MAX_COOLDOWN_SECONDS")
}

func TestAVariableThatMayBeTheShopsFailsOnlyAServiceOfThatName(t *testing.T) {
	w := load(t, "APP_HTTP_TIMEOUT_SECONDS=30", "APP_NEWSLETTER_BATCH_SIZE=lots", "APP_SMS_BATCH_SIZE=5")
	require.Len(t, w.Warnings, 1)
	assert.Equal(t, "APP_NEWSLETTER_BATCH_SIZE", w.Warnings[0].Variable)
	assert.Equal(t, 5, laneOf(t, w, "sms").BatchSize)

	_, err := w.Runner.Settings("newsletter")
	require.ErrorContains(t, err, "APP_NEWSLETTER_BATCH_SIZE must be a whole number")
	_, err = w.Runner.Settings("http")
	require.NoError(t, err, "a timeout above the budget only makes the service queue its tasks")
}

func TestTheLibraryLeavesTheWorkersVariablesAlone(t *testing.T) {
	cfg, err := config.Load(vars("APP_LOG_FORMAT=combined", "APP_WORKER_ADMIN_TOKEN_FILE=/missing"))
	require.NoError(t, err)
	assert.Empty(t, cfg.Warnings)
}

func TestWhenAVendorIsOn(t *testing.T) {
	const pixel, token = "APP_META_PIXEL_ID=1", "APP_META_ACCESS_TOKEN=t"
	assert.True(t, load(t, pixel, token).Meta.Enabled)
	assert.Zero(t, load(t, pixel, token, "APP_META_ENABLED=false").Meta)
	assert.Zero(t, load(t, pixel, "APP_META_ENABLED=false").Meta)
	web, err := config.Load(vars("APP_META_ENABLED=true", "APP_DEFERRED_TASK_MODE=queue"))
	require.NoError(t, err)
	assert.Equal(t, meta.Config{Enabled: true}, web.Meta)
	assert.Equal(t, runner.ModeQueue, web.Runner.Mode)
	assert.Contains(t, problems(t, "APP_META_ENABLED=true", "APP_DEFERRED_TASK_MODE=queue"), "APP_META_ENABLED", "a worker always sends")
	assert.Contains(t, problems(t, "APP_META_ENABLED=true")["APP_META_ENABLED"], "needs APP_META_PIXEL_ID and APP_META_ACCESS_TOKEN")

	w := load(t, "APP_ADVISABLE_AI_URL=https://a.example", "APP_ADVISABLE_AI_APP_ID=i", "APP_ADVISABLE_AI_APP_SECRET=s",
		"APP_ADVISABLE_AI_ENABLED=true", "ADVISABLE_AI_FORCE_DISABLE=1")
	assert.Zero(t, w.Advisable)
	assert.Equal(t, "false", variable(t, w, "APP_ADVISABLE_AI_ENABLED").Value)
}

func secretFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "secret")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestSecretsCanComeFromFiles(t *testing.T) {
	w := load(t, "APP_META_PIXEL_ID=1", "APP_META_ACCESS_TOKEN_FILE="+secretFile(t, "\ufeffa#b$c d\r\n"),
		"APP_CB_SEARCH_STORE_URL_FILE="+secretFile(t, "redis://:pw@cache\n"))
	assert.Empty(t, w.Warnings)
	assert.Equal(t, "a#b$c d", w.Meta.AccessToken)
	assert.Equal(t, "redis://:pw@cache", w.StoreURLOf("search"))
	assert.Equal(t, config.Variable{Name: "APP_META_ACCESS_TOKEN", Value: "********", Source: "APP_META_ACCESS_TOKEN_FILE", Secret: true},
		variable(t, w, "APP_META_ACCESS_TOKEN"))

	const name = "APP_WORKER_ADMIN_TOKEN"
	assert.Contains(t, problems(t, name+"_FILE="+secretFile(t, "\n"))[name+"_FILE"], "empty file")
	assert.Contains(t, problems(t, name+"_FILE="+secretFile(t, "a\nb"))[name+"_FILE"], "one line")
	assert.Contains(t, problems(t, name+"_FILE="+t.TempDir())[name+"_FILE"], "file that can be read")
	assert.Contains(t, problems(t, name+"_FILE="+secretFile(t, "a"), name+"=b")[name], "keep one")
}

func TestASecretIsNeverSilentlyShortened(t *testing.T) {
	const name = "APP_WORKER_ADMIN_TOKEN"
	assert.Equal(t, "abc", load(t, name+"=abc\n").AdminToken)
	assert.Contains(t, problems(t, name+"=abc ")[name], "space")

	w := load(t, name+`="abc"`)
	assert.Equal(t, `"abc"`, w.AdminToken)
	assert.Len(t, w.Warnings, 1)
}

func TestNoSecretIsShown(t *testing.T) {
	_, err := config.LoadWorker(vars("APP_DEFERRED_TASK_REDIS_URL=redis://:s3cret", "APP_CB_STORE_URL=s3cret",
		"APP_WORKER_ADMIN_TOKEN=s3cret ", "APP_WORKER_INGEST_TOKEN_FILE=s3cret", "APP_META_ACESS_TOKEN=s3cret",
		"APP_META_PIXEL_ID=EAAs3cret-in-the-wrong-variable", "APP_MATOMO_URL=http://u:s3cret@m"))
	require.ErrorContains(t, err, "did you mean APP_META_ACCESS_TOKEN?")
	assert.NotContains(t, err.Error(), "s3cret")

	w := load(t, "APP_DEFERRED_TASK_REDIS_URL=redis://:s3cret@cache", "APP_CB_DEFAULT_STORE_URL=postgres://db/x?password=s3cret",
		"APP_META_PIXEL_ID=1", "APP_META_ACCESS_TOKEN=s3cret", "APP_META_APP_SECRET=s3cret", "APP_MATOMO_TOKEN_AUTH=s3cret",
		"APP_MANAGO_ENABLED=0", "APP_MANAGO_API_SECRET=s3cret", "APP_MANAGO_API_KEY=s3cret",
		"APP_PROJECT_AGORA_ENABLED=0", "APP_PROJECT_AGORA_API_KEY=s3cret", "APP_ADVISABLE_AI_ENABLED=0", "APP_ADVISABLE_AI_APP_SECRET=s3cret",
		"APP_WORKER_ADMIN_TOKEN=s3cret", "APP_WORKER_INGEST_TOKEN=s3cret")
	for _, v := range w.Variables {
		assert.NotContains(t, v.Value, "s3cret", v.Name)
	}
}
