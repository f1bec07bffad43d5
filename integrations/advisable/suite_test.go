package advisable_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

var underTest = vendortest.Vendor[*advisable.Client, advisable.Config]{Service: advisable.Service, New: advisable.New}

func TestSuite(t *testing.T) {
	t.Parallel()
	vendortest.Suite[*advisable.Client, advisable.Config]{
		Vendor:    underTest,
		Config:    sandboxConfig,
		QueueOnly: advisable.Config{Enabled: true},
		BadSettings: map[string]func(*advisable.Config){
			"URL must be set":               func(c *advisable.Config) { c.URL = "" },
			"URL must be an absolute":       func(c *advisable.Config) { c.URL = "api.example" },
			"AppIDHeader and":               func(c *advisable.Config) { c.AppIDHeader = "App Id" },
			"AppIDHeader and AppSecret":     func(c *advisable.Config) { c.AppIDHeader = "APP_SECRET" },
			"LookupTimeout must not":        func(c *advisable.Config) { c.LookupTimeout = -1 },
			"Paths.View must start with /":  func(c *advisable.Config) { c.Paths.View = "v1/views" },
			"Paths.Rating has a part":       func(c *advisable.Config) { c.Paths.Rating = "/v1/{count}" },
			"Paths.More has a part":         func(c *advisable.Config) { c.Paths.More = "/v1/id-{recommendation_id}" },
			"Paths.Popular has a parameter": func(c *advisable.Config) { c.Paths.Popular = "/v1/top?{count}" },
		},
		WhenOff: func(t *testing.T, c *advisable.Client) {
			t.Helper()
			ctx := t.Context()
			require.NoError(t, c.ReportInteraction(ctx, advisable.Interaction{}))
			require.NoError(t, c.UpdateUser(ctx, advisable.User{}))
			assert.Equal(t, integrations.Answer[advisable.Recommendation]{Skipped: "off"}, c.Popular(ctx, advisable.Query{}))
			assert.Equal(t, "off", c.Interactions(ctx, "5021", advisable.View).Skipped)
		},
		CheckPurchase: func(t *testing.T, s *sandbox.Sandbox) {
			t.Helper()
			assert.Equal(t, 1, s.Advisable.Interactions.Total())
		},
	}.Run(t)
}
