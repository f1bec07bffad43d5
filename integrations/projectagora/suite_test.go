package projectagora_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

var underTest = vendortest.Vendor[*projectagora.Client, projectagora.Config]{Service: projectagora.Service, New: projectagora.New}

func TestSuite(t *testing.T) {
	t.Parallel()
	vendortest.Suite[*projectagora.Client, projectagora.Config]{
		Vendor:    underTest,
		Config:    sandboxConfig,
		QueueOnly: projectagora.Config{Enabled: true},
		BadSettings: map[string]func(*projectagora.Config){
			"CatalogID must be set":   func(c *projectagora.Config) { c.CatalogID = "" },
			"APIKey has white space":  func(c *projectagora.Config) { c.APIKey = "key\n" },
			"URL must be an absolute": func(c *projectagora.Config) { c.URL = "ads.example" },
			"LookupTimeout must not":  func(c *projectagora.Config) { c.LookupTimeout = -1 },
		},
		WhenOff: func(t *testing.T, c *projectagora.Client) {
			t.Helper()
			ctx := t.Context()
			require.NoError(t, c.ReportOrder(ctx, projectagora.Order{}))
			require.NoError(t, c.ReportClick(ctx, ""))
			assert.Equal(t, integrations.Answer[projectagora.Ads]{Skipped: "off"}, c.Ads(ctx, projectagora.AdRequest{}))
			assert.Equal(t, "off", c.StartBannerX(ctx, projectagora.AdRequest{})().Skipped)
		},
		CheckPurchase: func(t *testing.T, s *sandbox.Sandbox) {
			t.Helper()
			assert.Equal(t, 1, s.ProjectAgora.Orders.Total())
		},
	}.Run(t)
}
