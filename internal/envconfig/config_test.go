package envconfig

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A program on core shares its variables with a worker, which has the HTTP services.
func TestTheURLOfAnHTTPServiceNamedAlertGetsNoAlerts(t *testing.T) {
	const url = "http://127.0.0.1/hook"
	for services, want := range map[string]string{"": url, "alerts": url, "crm, Alert": ""} {
		c, err := NewLoader(map[string]string{"APP_HTTP_SERVICES": services, "APP_ALERT_URL": url}).Load(nil)
		require.NoError(t, err)
		assert.Equal(t, want, c.AlertURL, services)
	}
}
