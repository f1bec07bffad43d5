package destination_test

import (
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func respond(t *testing.T, status int, body string, header ...string) *destination.Response {
	t.Helper()
	resp, err := newClient(t).Do(t.Context(), destination.Request{URL: vendortest.Answering(t, status, body, header...)})
	require.NoError(t, err)
	return resp
}

func TestStatusGivesTheVerdict(t *testing.T) {
	t.Parallel()
	for want, statuses := range map[vendortest.Verdict][]int{
		vendortest.Delivered: {200, 202, 204},
		vendortest.Failed:    {301, 308, 401, 402, 403, 404, 405, 407, 408, 410, 500, 503},
		vendortest.Unsure:    {502, 504},
		vendortest.Throttled: {429},
		vendortest.Rejected:  {400, 409, 413, 422},
	} {
		for _, status := range statuses {
			t.Run(strconv.Itoa(status), func(t *testing.T) {
				t.Parallel()
				assertVerdict(t, want, respond(t, status, "").Err(""))
			})
		}
	}
}

func TestRetryAfterOpensTheBreaker(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusTooManyRequests, http.StatusServiceUnavailable} {
		verdict, pause := vendortest.VerdictOf(t, respond(t, status, "", "Retry-After", "42").Err(""))
		assert.Equal(t, vendortest.Throttled, verdict)
		assert.Equal(t, 42*time.Second, pause)
	}
}

func TestRetryAfter(t *testing.T) {
	t.Parallel()
	for value, want := range map[string]time.Duration{
		"": 0, "soon": 0, "-5": 0, "NaN": 0,
		"120": 2 * time.Minute, "0.5": 500 * time.Millisecond, "99999999999999999999": 24 * time.Hour,
		"Sun, 06 Nov 1994 08:50:07 GMT": 30 * time.Second,
		"Sun, 06 Nov 1994 08:00:00 GMT": 0,
	} {
		resp := destination.Response{Header: http.Header{"Retry-After": {value}, "Date": {"Sun, 06 Nov 1994 08:49:37 GMT"}}}
		assert.Equal(t, want, resp.RetryAfter(), value)
	}
}

func TestDecode(t *testing.T) {
	t.Parallel()
	got, err := destination.Decode[[]int](respond(t, http.StatusOK, "[1,2]"))
	require.NoError(t, err)
	assert.Equal(t, []int{1, 2}, got)

	_, err = destination.Decode[[]int](respond(t, http.StatusOK, "<html>Hello, Eleni"))
	require.EqualError(t, err, "HTTP 200: the answer is not the JSON expected")
	assertVerdict(t, vendortest.Unsure, err)
}
