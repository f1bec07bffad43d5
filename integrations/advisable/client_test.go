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
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/internal/vendortest"
	"github.com/postlude-dev/postlude/integrations/sandbox"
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

func newClient(t *testing.T, r *runner.Runner, cfg advisable.Config) *advisable.Client {
	t.Helper()
	c, err := advisable.New(r, event.Policy{}, cfg)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	return c
}

// setup returns a client whose breaker opens at the first failure, for an hour.
func setup(t *testing.T, cfg advisable.Config) (*advisable.Client, *vendortest.Rig) {
	t.Helper()
	rig := vendortest.New(t, advisable.Service, breaker.Settings{Threshold: 1, Cooldown: time.Hour})
	return newClient(t, rig.Runner, cfg), rig
}

func TestOffClientDoesNothing(t *testing.T) {
	t.Parallel()
	c, ctx := newClient(t, nil, advisable.Config{}), t.Context()
	assert.False(t, c.Enabled())
	require.NoError(t, c.Track(ctx, vendortest.Prepare(t, vendortest.Purchase())))
	require.NoError(t, c.ReportInteraction(ctx, advisable.Interaction{}))
	require.NoError(t, c.UpdateUser(ctx, advisable.User{}))
	assert.Equal(t, integrations.Answer[advisable.Recommendation]{Skipped: "off"}, c.Popular(ctx, advisable.Query{}))
	assert.Equal(t, "off", c.Interactions(ctx, "5021", advisable.View).Skipped)
}

func TestBadSettingsAreNamed(t *testing.T) {
	t.Parallel()
	for want, change := range map[string]func(*advisable.Config){
		"URL must be set":               func(c *advisable.Config) { c.URL = "" },
		"URL must be an absolute":       func(c *advisable.Config) { c.URL = "api.example" },
		"AppIDHeader and":               func(c *advisable.Config) { c.AppIDHeader = "App Id" },
		"AppIDHeader and AppSecret":     func(c *advisable.Config) { c.AppIDHeader = "APP_SECRET" },
		"LookupTimeout must not":        func(c *advisable.Config) { c.LookupTimeout = -1 },
		"Paths.View must start with /":  func(c *advisable.Config) { c.Paths.View = "v1/views" },
		"Paths.Rating has a part":       func(c *advisable.Config) { c.Paths.Rating = "/v1/{count}" },
		"Paths.More has a part":         func(c *advisable.Config) { c.Paths.More = "/v1/id-{recommendation_id}" },
		"Paths.Popular has a parameter": func(c *advisable.Config) { c.Paths.Popular = "/v1/top?{count}" },
	} {
		cfg := demoConfig("http://127.0.0.1")
		change(&cfg)
		_, err := advisable.New(vendortest.New(t, advisable.Service, breaker.Settings{}).Runner, event.Policy{}, cfg)
		require.ErrorContains(t, err, want)
	}
}

func TestPurchaseOnTheWire(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, "")
	c, rig := setup(t, demoConfig(vendor.URL+"/v1"))
	ledger := rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportInteraction(ctx, advisable.Interaction{
			Type: advisable.Purchase, UserID: "5021", ItemID: "411", Time: time.UnixMilli(1790000000000),
			Price: 10.8, Quantity: 2, RecommendationID: "r-93",
		}))
	})
	assert.EqualValues(t, 1, ledger.Tasks.Delivered)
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
	c, rig := setup(t, cfg)
	rig.Run(func(ctx context.Context) { require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: "a/b?"})) })
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportInteraction(ctx, view)) })
	c.Interactions(t.Context(), "5021", advisable.View)
	c.ItemsToUser(t.Context(), advisable.Query{UserID: "5021", Count: 8})
	ledger := rig.Run(func(ctx context.Context) { require.NoError(t, c.UpdateUser(ctx, advisable.User{ID: ".."})) })

	assert.Equal(t, map[string]int64{"rejected": 1}, ledger.Dead)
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
	c, rig := setup(t, sandboxConfig(vendortest.Sandbox(t)))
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
		c, rig := setup(t, demoConfig(vendortest.Answering(t, status, `{"detail":[{"msg":"x"}],"message":"not demo-secret"}`)))
		ledger := rig.Run(func(ctx context.Context) { require.NoError(t, c.CreateUser(ctx, advisable.User{ID: "5021"})) })
		assert.Equal(t, want.delivered, ledger.Tasks.Delivered, status)
		assert.Equal(t, want.dead, ledger.Tasks.Dead, status)
		assert.Equal(t, want.state, rig.Breaker.Status().State, status)
		if want.delivered+want.dead == 0 {
			assert.Contains(t, ledger.LastError, "not [redacted]", status)
		}
	}
}

func TestLaterUpdateSupersedesAnEarlierButNotTheCreation(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := setup(t, sandboxConfig(s))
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
	c, rig := setup(t, sandboxConfig(s))
	ledger := rig.Serve(vendortest.CrawlerRequest(), func(ctx context.Context) {
		require.NoError(t, c.ReportInteraction(ctx, view))
		require.NoError(t, c.CreateUser(ctx, advisable.User{ID: "5021"}))
		assert.Equal(t, "crawler", c.Popular(ctx, advisable.Query{}).Skipped)
	})
	assert.Equal(t, map[string]int64{"crawler": 2}, ledger.Skipped)
	assert.Zero(t, s.Advisable.Stats().Requests)
}

func TestStoredTasksKeepTheirFormat(t *testing.T) {
	t.Parallel()
	backlog := vendortest.NewBacklog(t, advisable.Service)
	backlog.Pin("testdata/tasks-v1.json", func(r *runner.Runner) {
		c, ctx := newClient(t, r, advisable.Config{Enabled: true}), t.Context()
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
	backlog.Work(func(r *runner.Runner) { newClient(t, r, sandboxConfig(s)) })
	assert.Empty(t, s.Problems())
	assert.Equal(t, 2, s.Advisable.Users.Total())
	assert.Equal(t, 5, s.Advisable.Interactions.Total())
}
