package destination_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func TestVerdictJudgesAnyClientsCall(t *testing.T) {
	t.Parallel()
	closed := httptest.NewServer(nil)
	closed.Close()
	for want, url := range map[vendortest.Verdict]string{
		vendortest.Delivered: vendortest.Answering(t, http.StatusAccepted, "ok"),
		vendortest.Rejected:  vendortest.Answering(t, http.StatusUnprocessableEntity, "hunter2"),
		vendortest.Throttled: vendortest.Answering(t, http.StatusServiceUnavailable, "", "Retry-After", "5"),
		vendortest.Failed:    closed.URL,
		vendortest.Unsure:    serve(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }),
	} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url+"/?key=hunter2", http.NoBody)
		require.NoError(t, err)
		answer := destination.Verdict(http.DefaultClient.Do(req)) //nolint:bodyclose // Verdict closes it
		assertVerdict(t, want, answer)
		if answer != nil {
			assert.NotContains(t, answer.Error(), "hunter2")
		}
	}
}
