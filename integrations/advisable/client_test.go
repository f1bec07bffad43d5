package advisable_test

import (
	"context"
	"math"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

var (
	moment = time.UnixMilli(1700000000000).UTC()
	view   = advisable.Interaction{Type: advisable.View, UserID: "5021", ItemID: "411"}
)

func demoConfig(url string) advisable.Config {
	return advisable.Config{URL: url, AppID: "demo-app", AppSecret: "demo-secret", LookupTimeout: time.Minute}
}

func sandboxConfig(s *sandbox.Sandbox) advisable.Config {
	env := s.Env()
	return advisable.Config{
		URL: env["APP_ADVISABLE_AI_URL"], AppID: env["APP_ADVISABLE_AI_APP_ID"], AppSecret: env["APP_ADVISABLE_AI_APP_SECRET"],
		LookupTimeout: time.Minute,
	}
}

func TestPurchaseOnTheWire(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, "")
	c, rig := underTest.Start(t, demoConfig(vendor.URL+"/v1"))
	status := rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportInteraction(ctx, advisable.Interaction{
			Type: advisable.Purchase, UserID: "5021", ItemID: "411", Time: time.UnixMilli(1790000000000),
			Price: 10.8, Quantity: 2, RecommendationID: "r-93",
		}))
	})
	assert.EqualValues(t, 1, status.Tasks.Delivered)
	sent := vendor.Requests()[0]
	assert.Equal(t, "POST /v1/purchases", sent.Line)
	assert.Equal(t, "demo-app", sent.Header.Get("app_id"))
	assert.Equal(t, "demo-secret", sent.Header.Get("app_secret"))
	assert.JSONEq(t, `{"user_id":"5021","item_id":"411","timestamp":1790000000000,"price":10.8,"amount":2,"recommendation_id":"r-93"}`, sent.Body)
}

func TestAssumptionsAreSettings(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, "[]")
	cfg := demoConfig(vendor.URL)
	cfg.AppIDHeader, cfg.AppSecretHeader = "X-App-Id", "X-App-Secret"
	cfg.Paths = advisable.Paths{
		UpdateUser: "/v2/users/{user_id}", View: "/v2/detail-views/?sync=1", ItemsToUser: "/v2/for?user={user_id}&auto=true&n={count}",
	}
	c, rig := underTest.Start(t, cfg)
	rig.Run(func(ctx context.Context) { require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: "a/b?"})) })
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportInteraction(ctx, view)) })
	c.Interactions(t.Context(), "5021", advisable.View)
	c.ItemsToUser(t.Context(), advisable.Query{UserID: "5021", Count: 8})
	status := rig.Run(func(ctx context.Context) { require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: ".."})) })

	assert.Equal(t, map[string]int64{"rejected": 1}, status.Dead)
	assert.Equal(t, []string{
		"PUT /v2/users/a%2Fb%3F", "POST /v2/detail-views/?sync=1", "GET /v1/users/5021/detail-views", "GET /v2/for?user=5021&auto=true&n=8",
	}, lines(vendor))
	header := vendor.Requests()[0].Header
	assert.Equal(t, "demo-app", header.Get("X-App-Id"))
	assert.Equal(t, "demo-secret", header.Get("X-App-Secret"))
	assert.Empty(t, header.Get("app_secret"))
}

func lines(vendor *vendortest.Recorder) []string {
	var all []string
	for _, r := range vendor.Requests() {
		all = append(all, r.Line)
	}
	return all
}

func TestBadReportIsNamed(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	for want, change := range map[string]func(*advisable.Interaction){
		"the type": func(in *advisable.Interaction) { in.Type = "views" },
		"UserID":   func(in *advisable.Interaction) { in.UserID = "" },
		"ItemID":   func(in *advisable.Interaction) { in.ItemID = "" },
		"Duration": func(in *advisable.Interaction) { in.Duration = -1 },
		"Price":    func(in *advisable.Interaction) { in.Price = math.Inf(1) },
		"Quantity": func(in *advisable.Interaction) { in.Quantity = -1 },
		"Value":    func(in *advisable.Interaction) { in.Value = 5.5 },
	} {
		in := view
		change(&in)
		require.ErrorContains(t, c.ReportInteraction(t.Context(), in), want)
	}
	require.ErrorContains(t, c.CreateUser(t.Context(), advisable.User{Name: "Eleni"}), "ID is required")
	assert.Zero(t, rig.Status().Tasks.Accepted)
}

func TestFateOfANewUser(t *testing.T) {
	t.Parallel()
	for status, want := range map[int]struct {
		delivered, dead int64
		state           breaker.State
	}{
		http.StatusCreated:             {1, 0, breaker.Closed},
		http.StatusConflict:            {1, 0, breaker.Closed},
		http.StatusUnprocessableEntity: {0, 1, breaker.Closed},
		http.StatusNotFound:            {0, 0, breaker.Closed},
		http.StatusUnauthorized:        {0, 0, breaker.Open},
		http.StatusTemporaryRedirect:   {0, 0, breaker.Open},
	} {
		c, rig := underTest.Start(t, demoConfig(vendortest.Answering(t, status, `{"detail":[{"msg":"x"}],"message":"not demo-secret"}`)))
		got := rig.Run(func(ctx context.Context) { require.NoError(t, c.CreateUser(ctx, advisable.User{ID: "5021"})) })
		assert.Equal(t, want.delivered, got.Tasks.Delivered, status)
		assert.Equal(t, want.dead, got.Tasks.Dead, status)
		assert.Equal(t, want.state, rig.Breaker.Status().State, status)
		if want.delivered+want.dead == 0 {
			assert.Contains(t, got.LastError, "not [redacted]", status)
		}
	}
}

func TestLaterUpdateSupersedesAnEarlierButNotTheCreation(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	rig.Run(func(ctx context.Context) {
		require.NoError(t, c.CreateUser(ctx, advisable.User{ID: "5021", Name: "first"}))
		require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: "5021", Name: "second"}))
		require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: "5021", Name: vendortest.AwkwardText}))
	})
	assert.ElementsMatch(t, []sandbox.AdvisableUser{
		{ID: "5021", Name: "first"}, {ID: "5021", Name: vendortest.AwkwardText, Update: true},
	}, s.Advisable.Users.All())
}

func TestCrawlerCausesNoCalls(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	status := rig.Serve(vendortest.CrawlerRequest(), func(ctx context.Context) {
		require.NoError(t, c.ReportInteraction(ctx, view))
		require.NoError(t, c.CreateUser(ctx, advisable.User{ID: "5021"}))
		assert.Equal(t, "crawler", c.Popular(ctx, advisable.Query{}).Skipped)
	})
	assert.Equal(t, map[string]int64{"crawler": 2}, status.Skipped)
	assert.Zero(t, s.Advisable.Stats().Requests)
}

func TestStoredTasksKeepTheirFormat(t *testing.T) {
	t.Parallel()
	backlog := vendortest.NewBacklog(t, advisable.Service)
	backlog.Pin("testdata/tasks-v1.json", func(r *runner.Runner) {
		c, ctx := underTest.Client(t, r, advisable.Config{Enabled: true}), t.Context()
		assert.Equal(t, "no_credentials", c.Popular(ctx, advisable.Query{}).Skipped)
		require.NoError(t, c.CreateUser(ctx, advisable.User{ID: "5021", Name: "Eleni"}))
		require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: "5021", Name: "Eleni K"}))
		for _, kind := range []advisable.InteractionType{advisable.View, advisable.CartAddition, advisable.Purchase, advisable.Bookmark, advisable.Rating} {
			require.NoError(t, c.ReportInteraction(ctx, advisable.Interaction{
				Type: kind, UserID: "5021", ItemID: "411", Time: moment, RecommendationID: "r-93",
				Duration: 1500 * time.Millisecond, Price: 10.8, Quantity: 2,
			}))
		}
	})

	s := vendortest.Sandbox(t)
	backlog.Work(func(r *runner.Runner) { underTest.Client(t, r, sandboxConfig(s)) })
	assert.Empty(t, s.Problems())
	assert.Equal(t, 2, s.Advisable.Users.Total())
	assert.Equal(t, 5, s.Advisable.Interactions.Total())
}
