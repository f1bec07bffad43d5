package meta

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
			"meta: AccessToken must be set along with PixelID": func(c *Config) { c.AccessToken = "" },
			"meta: enabled without PixelID and AccessToken":    func(c *Config) { *c = Config{Enabled: true} },
			"meta: URL must be an absolute":                    func(c *Config) { c.URL = "graph.example" },
			"meta: APIVersion must look like v26.0":            func(c *Config) { c.APIVersion = "../v26.0" },
			"meta: PixelID must not be":                        func(c *Config) { c.PixelID = "../me" },
		},
		WhenOff: func(t *testing.T, c *Client) {
			t.Helper()
			require.NoError(t, c.ReportEvent(t.Context(), Event{}))
		},
		CheckPurchase: func(t *testing.T, s *sandbox.Sandbox) {
			t.Helper()
			require.Equal(t, 1, s.Meta.Events.Total())
			assert.Equal(t, "order-1042", s.Meta.Events.All()[0].ID)
		},
	}.Run(t)
}
