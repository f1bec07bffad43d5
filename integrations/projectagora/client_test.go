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
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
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

func assertPosted(t *testing.T, got vendortest.Request, path, body string) {
	t.Helper()
	assert.Equal(t, "POST "+path, got.Line)
	assert.Equal(t, "Basic raw-key", got.Header.Get("Authorization"))
	assert.Equal(t, "application/json", got.Header.Get("Accept"))
	assert.Equal(t, "application/json", got.Header.Get("Content-Type"))
	assert.JSONEq(t, body, got.Body)
}

func TestAdIDsGoUnchangedAndCannotChangeThePath(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, "")
	c, rig := underTest.Start(t, demoConfig(vendor.URL+"/v1/"))
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportImpression(ctx, "display_QW+j==")) })
	status := rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportClick(ctx, "a/b?c#d"))
		for _, id := range []string{"", "..", "../../orders", strings.Repeat("a", 5000)} {
			require.ErrorContains(t, c.ReportClick(ctx, id), "projectagora: adID must")
		}
	})
	assert.Equal(t, runner.Counts{Accepted: 2, Delivered: 2}, status.Tasks)
	assert.Equal(t, "GET /v1/resource/first-i/display_QW+j==", vendor.Requests()[0].Line)
	assert.Equal(t, "GET /v1/resource/second-c/a%2Fb%3Fc%23d", vendor.Requests()[1].Line)
}

// The first call leaves a kept-alive connection, on which net/http would
// replay a GET by itself.
func TestUnansweredClickIsBilledOnce(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportImpression(ctx, "display_QQ==")) })
	s.ProjectAgora.SetFault(sandbox.LoseAnswer)
	status := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportClick(ctx, "display_QQ==")) })

	assert.Equal(t, map[string]int64{"unsure": 1}, status.Dead)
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
		http.StatusBadRequest:         {"", breaker.Open}, // a page is not the vendor's own refusal
		http.StatusNotFound:           {"", breaker.Closed},
		http.StatusUnauthorized:       {"", breaker.Open},
		http.StatusTooManyRequests:    {"", breaker.Closed},
		http.StatusServiceUnavailable: {"", breaker.Open},
	} {
		c, rig := underTest.Start(t, demoConfig(vendortest.Answering(t, status, "<html></html>")))
		got := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportImpression(ctx, "display_QQ==")) })
		if want.dead == "" {
			assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, got.Tasks, status)
		} else {
			assert.Equal(t, map[string]int64{want.dead: 1}, got.Dead, status)
		}
		assert.Equal(t, want.state, rig.Breaker.Status().State, status)
	}
}

func TestCrawlerCausesNoAdsOrBilling(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	status := rig.Serve(vendortest.CrawlerRequest(), func(ctx context.Context) {
		assert.Equal(t, "crawler", c.StartAds(ctx, sponsored)().Skipped)
		require.NoError(t, c.ReportImpression(ctx, "display_QQ=="))
		require.NoError(t, c.ReportClick(ctx, "display_QQ=="))
	})
	assert.Equal(t, map[string]int64{"crawler": 2}, status.Skipped)
	assert.Zero(t, s.ProjectAgora.Stats().Requests)
}

func TestStoredTasksKeepTheirFormat(t *testing.T) {
	t.Parallel()
	backlog := vendortest.NewBacklog(t, projectagora.Service)
	backlog.Pin("testdata/tasks-v1.json", func(r *runner.Runner) {
		c, ctx := underTest.Client(t, r, projectagora.Config{Enabled: true}), t.Context()
		assert.Equal(t, "no_credentials", c.Ads(ctx, sponsored).Skipped)
		require.NoError(t, c.ReportOrder(ctx, exampleOrder(), runner.Key("the caller's")))
		require.NoError(t, c.ReportImpression(ctx, "display_QQ==", runner.Supersedes("the caller's")))
		require.NoError(t, c.ReportClick(ctx, "display_Qg=="))
	})

	s := vendortest.Sandbox(t)
	backlog.Work(func(r *runner.Runner) { underTest.Client(t, r, sandboxConfig(s)) })
	require.Empty(t, s.Problems())
	order := s.ProjectAgora.Orders.All()[0]
	assert.Equal(t, []sandbox.Item{{SKU: "411", Quantity: 2, Price: 12, Total: 21.6, AdID: "display_QWJj"}}, order.Items)
	assert.Contains(t, string(order.Raw), `"teamId":"sandbox-team"`)
	assert.Equal(t, []string{"display_QQ=="}, s.ProjectAgora.Impressions.All())
	assert.Equal(t, []string{"display_Qg=="}, s.ProjectAgora.Clicks.All())
}
