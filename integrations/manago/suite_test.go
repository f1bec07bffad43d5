package manago_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

var underTest = vendortest.Vendor[*manago.Client, manago.Config]{Service: manago.Service, New: manago.New}

func TestSuite(t *testing.T) {
	t.Parallel()
	vendortest.Suite[*manago.Client, manago.Config]{
		Vendor:    underTest,
		Config:    sandboxConfig,
		QueueOnly: manago.Config{Enabled: true},
		BadSettings: map[string]func(*manago.Config){
			"APISecret must be set":       func(c *manago.Config) { c.APISecret = "" },
			"URL must be an absolute":     func(c *manago.Config) { c.URL = "app2.salesmanago.example" },
			"Owner must be an e-mail":     func(c *manago.Config) { c.Owner = "crm" },
			"Location must be at most 36": func(c *manago.Config) { c.Location = "my shop" },
			"LookupTimeout must not":      func(c *manago.Config) { c.LookupTimeout = -1 },
		},
		WhenOff: func(t *testing.T, c *manago.Client) {
			t.Helper()
			ctx := t.Context()
			require.NoError(t, c.UpsertContact(ctx, manago.Contact{}))
			require.NoError(t, c.ReportEvent(ctx, manago.Event{}))
			assert.Equal(t, integrations.Answer[[]string]{Skipped: "off"}, c.LastViewed(ctx, ""))
			assert.Equal(t, "off", c.HasContact(ctx, eleni).Skipped)
		},
		CheckPurchase: func(t *testing.T, s *sandbox.Sandbox) {
			t.Helper()
			assert.Equal(t, 1, s.Manago.Contacts.Total())
			assert.Equal(t, 1, s.Manago.Events.Total())
		},
	}.Run(t)
}
