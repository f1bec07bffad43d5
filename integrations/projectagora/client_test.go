package projectagora_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/vendortest"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

func demoConfig(url string) projectagora.Config {
	return projectagora.Config{URL: url, APIKey: "raw-key", CatalogID: "cat-1", GTINPrefix: "demo", LookupTimeout: time.Minute}
}

func sandboxConfig(s *sandbox.Sandbox) projectagora.Config {
	env := s.Env()
	return projectagora.Config{
		URL: env["APP_PROJECT_AGORA_URL"], APIKey: env["APP_PROJECT_AGORA_API_KEY"], CatalogID: env["APP_PROJECT_AGORA_CATALOG_ID"],
		TeamID: env["APP_PROJECT_AGORA_TEAM_ID"], GTINPrefix: env["APP_PROJECT_AGORA_GTIN_PREFIX"], LookupTimeout: time.Minute,
	}
}

func newClient(t *testing.T, r *runner.Runner, cfg projectagora.Config) *projectagora.Client {
	t.Helper()
	c, err := projectagora.New(r, event.Policy{}, cfg)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	return c
}

// setup returns a client whose breaker opens at the first failure, for an hour.
func setup(t *testing.T, cfg projectagora.Config) (*projectagora.Client, *vendortest.Rig) {
	t.Helper()
	rig := vendortest.New(t, projectagora.Service, breaker.Settings{Threshold: 1, Cooldown: time.Hour})
	return newClient(t, rig.Runner, cfg), rig
}

func assertPosted(t *testing.T, got vendortest.Request, path, body string) {
	t.Helper()
	assert.Equal(t, "POST "+path, got.Line)
	assert.Equal(t, "Basic raw-key", got.Header.Get("Authorization"))
	assert.Equal(t, "application/json", got.Header.Get("Accept"))
	assert.Equal(t, "application/json", got.Header.Get("Content-Type"))
	assert.JSONEq(t, body, got.Body)
}

func TestOffClientDoesNothing(t *testing.T) {
	t.Parallel()
	c, ctx := newClient(t, nil, projectagora.Config{}), t.Context()
	assert.False(t, c.Enabled())
	require.NoError(t, c.Track(ctx, vendortest.Prepare(t, vendortest.Purchase())))
	require.NoError(t, c.ReportOrder(ctx, projectagora.Order{}))
	require.NoError(t, c.ReportClick(ctx, ""))
	assert.Equal(t, integrations.Answer[projectagora.Ads]{Skipped: "off"}, c.Ads(ctx, projectagora.AdRequest{}))
	assert.Equal(t, "off", c.StartBannerX(ctx, projectagora.AdRequest{})().Skipped)
}

func TestBadSettingsAreNamed(t *testing.T) {
	t.Parallel()
	for want, change := range map[string]func(*projectagora.Config){
		"CatalogID must be set":   func(c *projectagora.Config) { c.CatalogID = "" },
		"APIKey has white space":  func(c *projectagora.Config) { c.APIKey = "key\n" },
		"URL must be an absolute": func(c *projectagora.Config) { c.URL = "ads.example" },
		"LookupTimeout must not":  func(c *projectagora.Config) { c.LookupTimeout = -1 },
	} {
		cfg := demoConfig("http://127.0.0.1")
		change(&cfg)
		_, err := projectagora.New(vendortest.New(t, projectagora.Service, breaker.Settings{}).Runner, event.Policy{}, cfg)
		require.ErrorContains(t, err, want)
	}
}

func TestAdIDsGoUnchangedAndCannotChangeThePath(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, "")
	c, rig := setup(t, demoConfig(vendor.URL+"/v1/"))
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportImpression(ctx, "display_QW+j==")) })
	ledger := rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportClick(ctx, "a/b?c#d"))
		for _, id := range []string{"", "..", "../../orders", strings.Repeat("a", 5000)} {
			require.ErrorContains(t, c.ReportClick(ctx, id), "projectagora: adID must")
		}
	})
	assert.Equal(t, runner.Counts{Accepted: 2, Delivered: 2}, ledger.Tasks)
	assert.Equal(t, "GET /v1/resource/first-i/display_QW+j==", vendor.Requests()[0].Line)
	assert.Equal(t, "GET /v1/resource/second-c/a%2Fb%3Fc%23d", vendor.Requests()[1].Line)
}

// The first call leaves a kept-alive connection, on which net/http would
// replay a GET by itself.
func TestUnansweredClickIsBilledOnce(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := setup(t, sandboxConfig(s))
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportImpression(ctx, "display_QQ==")) })
	s.ProjectAgora.SetFault(sandbox.LoseAnswer)
	ledger := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportClick(ctx, "display_QQ==")) })

	assert.Equal(t, map[string]int64{"unsure": 1}, ledger.Dead)
	assert.Equal(t, []string{"display_QQ=="}, s.ProjectAgora.Impressions.All())
	assert.Equal(t, []string{"display_QQ=="}, s.ProjectAgora.Clicks.All())
}

func TestFateOfAnImpression(t *testing.T) {
	t.Parallel()
	for status, want := range map[int]struct {
		dead  string // empty if it waits
		state breaker.State
	}{
		http.StatusOK:                 {"unsure", breaker.Open}, // the body is a web page
		http.StatusFound:              {"unsure", breaker.Open},
		http.StatusGatewayTimeout:     {"unsure", breaker.Open},
		http.StatusBadRequest:         {"rejected", breaker.Closed},
		http.StatusNotFound:           {"rejected", breaker.Closed},
		http.StatusUnauthorized:       {"", breaker.Open},
		http.StatusTooManyRequests:    {"", breaker.Open},
		http.StatusServiceUnavailable: {"", breaker.Open},
	} {
		c, rig := setup(t, demoConfig(vendortest.Answering(t, status, "<html></html>")))
		ledger := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportImpression(ctx, "display_QQ==")) })
		if want.dead == "" {
			assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, ledger.Tasks, status)
		} else {
			assert.Equal(t, map[string]int64{want.dead: 1}, ledger.Dead, status)
		}
		assert.Equal(t, want.state, rig.Breaker.Status().State, status)
	}
}

func TestCrawlerCausesNoAdsOrBilling(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := setup(t, sandboxConfig(s))
	ledger := rig.Serve(vendortest.CrawlerRequest(), func(ctx context.Context) {
		assert.Equal(t, "crawler", c.StartAds(ctx, sponsored)().Skipped)
		require.NoError(t, c.ReportImpression(ctx, "display_QQ=="))
		require.NoError(t, c.ReportClick(ctx, "display_QQ=="))
	})
	assert.Equal(t, map[string]int64{"crawler": 2}, ledger.Skipped)
	assert.Zero(t, s.ProjectAgora.Stats().Requests)
}

func TestStoredTasksKeepTheirFormat(t *testing.T) {
	t.Parallel()
	backlog := vendortest.NewBacklog(t, projectagora.Service)
	backlog.Pin("testdata/tasks-v1.json", func(r *runner.Runner) {
		c, ctx := newClient(t, r, projectagora.Config{Enabled: true}), t.Context()
		assert.Equal(t, "no_credentials", c.Ads(ctx, sponsored).Skipped)
		require.NoError(t, c.ReportOrder(ctx, exampleOrder(), runner.Key("the caller's")))
		require.NoError(t, c.ReportImpression(ctx, "display_QQ==", runner.Supersedes("the caller's")))
		require.NoError(t, c.ReportClick(ctx, "display_Qg=="))
	})

	s := vendortest.Sandbox(t)
	backlog.Work(func(r *runner.Runner) { newClient(t, r, sandboxConfig(s)) })
	require.Empty(t, s.Problems())
	order := s.ProjectAgora.Orders.All()[0]
	assert.Equal(t, []sandbox.Item{{SKU: "411", Quantity: 2, Price: 12, Total: 21.6, AdID: "display_QWJj"}}, order.Items)
	assert.Contains(t, string(order.Raw), `"teamId":"sandbox-team"`)
	assert.Equal(t, []string{"display_QQ=="}, s.ProjectAgora.Impressions.All())
	assert.Equal(t, []string{"display_Qg=="}, s.ProjectAgora.Clicks.All())
}
