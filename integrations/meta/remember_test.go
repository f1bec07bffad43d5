package meta_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func TestAClickIsRemembered(t *testing.T) {
	t.Parallel()
	tasks, err := runner.New(runner.Config{})
	require.NoError(t, err)
	defer func() { require.NoError(t, tasks.Shutdown(context.Background())) }()
	client, err := meta.New(tasks, event.Policy{}, meta.Config{URL: "http://127.0.0.1:1", PixelID: "1", AccessToken: "t"})
	require.NoError(t, err)
	defer client.Close()
	vendortest.RemembersClicks(t, func(_ *testing.T, c vendortest.ClickCase) ([]*http.Cookie, map[string]string) {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, c.URL, nil)
		r.Header = http.Header{"Cookie": {c.Cookie}, "Referer": {c.Referrer}}
		client.RememberClick(w, r, event.Consent{Marketing: c.Marketing}, c.Domain)
		_, visitor := event.Policy{}.Visit(r)
		return w.Result().Cookies(), visitor.Cookies
	})
}
