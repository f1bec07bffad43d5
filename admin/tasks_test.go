package admin

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAnAppMustAskForTheTaskRoutes(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	for _, path := range []string{"/v1/tasks", "/v1/tasks/cancel"} {
		for asked, want := range map[bool]int{false: http.StatusNotFound, true: http.StatusUnauthorized} {
			routes, err := New(rig.app, Config{Tasks: asked, IngestToken: "an-ingest-token-of-some-length"})
			require.NoError(t, err)
			answer := httptest.NewRecorder()
			routes.ServeHTTP(answer, httptest.NewRequest(http.MethodPost, path, nil))
			assert.Equal(t, want, answer.Code)
		}
	}
}
