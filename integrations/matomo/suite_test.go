package matomo

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

var underTest = vendortest.Vendor[*Client, Config]{Service: Service, New: New}

func TestSuite(t *testing.T) {
	t.Parallel()
	vendortest.Suite[*Client, Config]{
		Vendor:    underTest,
		Config:    sandboxConfig,
		QueueOnly: Config{Enabled: true},
		BadSettings: map[string]func(*Config){
			"matomo: SiteID must be set along with URL":               func(c *Config) { c.SiteID, c.TokenAuth = "", "" },
			"matomo: URL and SiteID must be set along with TokenAuth": func(c *Config) { c.URL, c.SiteID = "", "" },
			"matomo: enabled without URL and SiteID":                  func(c *Config) { *c = Config{Enabled: true} },
			"matomo: URL must not have a query":                       func(c *Config) { c.URL += "/matomo.php?token_auth=t" },
			"matomo: SiteID must be a whole number":                   func(c *Config) { c.SiteID = "1&rec=0" },
		},
		WhenOff: func(t *testing.T, c *Client) {
			t.Helper()
			require.NoError(t, c.ReportOrder(t.Context(), Order{}))
		},
		CheckPurchase: func(t *testing.T, s *sandbox.Sandbox) {
			t.Helper()
			require.Equal(t, 1, s.Matomo.Entries.Total())
			assert.Equal(t, "203.0.113.7", s.Matomo.Entries.All()[0].Params.Get("cip"))
		},
		Faults: []sandbox.Fault{
			sandbox.Reset, sandbox.ServerError, sandbox.Throttle, sandbox.Garbage, sandbox.RefuseCredentials, sandbox.LoseAnswer,
		},
	}.Run(t)
}
