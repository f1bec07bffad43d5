package postlude_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/httpservice"
)

func TestReloadSecrets(t *testing.T) {
	seen := make(chan string, 1)
	crm := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { seen <- r.Header.Get("Authorization") }))
	defer crm.Close()
	token, store := filepath.Join(t.TempDir(), "token"), filepath.Join(t.TempDir(), "store")
	write := func(file, secret string) { require.NoError(t, os.WriteFile(file, []byte(secret+"\n"), 0o600)) }
	write(token, "Bearer first")
	write(store, "memory:")
	cfg, log := settings(t, map[string]string{
		"APP_HTTP_SERVICES": "crm", "APP_CRM_URL": crm.URL, "APP_CRM_AUTHORIZATION_FILE": token, "APP_CB_STORE_URL_FILE": store,
	})
	app := start(t, cfg)
	sent := func() string {
		require.NoError(t, app.HTTPService("crm").Defer(t.Context(), httpservice.Call{Body: []byte("{}")}))
		return <-seen
	}
	assert.Equal(t, "Bearer first", sent())

	write(token, "Bearer second")
	require.NoError(t, app.ReloadSecrets(t.Context()))
	assert.Equal(t, "Bearer second", sent())

	write(token, "Bearer third")
	write(store, "none:")
	require.ErrorContains(t, app.ReloadSecrets(t.Context()), "APP_CB_STORE_URL has changed, which takes a restart")
	assert.Equal(t, "Bearer third", sent())

	require.NoError(t, os.Remove(token))
	require.ErrorContains(t, app.ReloadSecrets(t.Context()), "APP_CRM_AUTHORIZATION_FILE")
	assert.Equal(t, "Bearer third", sent())
	assert.NotContains(t, log.String(), "Bearer")
}
