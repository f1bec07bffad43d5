package destination_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func TestVendorMessagesAreScrubbed(t *testing.T) {
	t.Parallel()
	resp, err := newClient(t, "s3cr/t+key", "").Do(t.Context(), destination.Request{
		URL:  vendortest.Answering(t, http.StatusBadRequest, "") + "/v1?user=u-5021",
		Body: []byte(`{"name":"Ελένη Testaki","street":"O\"Neil \u0026 Sons","city":"Ely","lang":"is","tags":["gold"]}`),
	})
	require.NoError(t, err)

	for message, want := range map[string]string{
		"catalogId must be set":                           "catalogId must be set",
		"name is missing (code 2804009)":                  "name is missing (code 2804009)",
		"bad key s3cr/t+key or s3cr%2Ft%2Bkey":            "bad key [redacted] or [redacted]",
		"see https://vendor.example/v1?token=abc for why": "see [redacted] for why",
		"no contact <zofia@mail.example>":                 "no contact <[redacted]>",
		"from 203.0.113.7 or 2001:db8::7":                 "from [redacted] or [redacted]",
		"phone +30 690 000 0001 is taken":                 "phone [redacted] is taken",
		"hash " + strings.Repeat("ab", 32):                "hash [redacted]",
		"Ελένη Testaki, u-5021, is not gold":              "[redacted], [redacted], is not [redacted]",
		`O"Neil & Sons in Ely, not Elysium`:               "[redacted] in [redacted], not Elysium",
		"one\r\nline\x1b[2J\xff":                          "one line [2J",
		strings.Repeat("é", 5000):                         strings.Repeat("é", 300),
	} {
		assert.EqualError(t, resp.Describe("refused", message), "HTTP 400: refused: "+want)
	}
}

func TestTransportErrorsAreScrubbed(t *testing.T) {
	t.Parallel()
	cause := errors.New("proxy refused key-123")
	c := destination.NewHTTPClient(transportFunc(func(r *http.Request) (*http.Response, error) {
		return nil, &url.Error{Op: "Post", URL: r.URL.String(), Err: fmt.Errorf("at %s %w", r.URL, cause)}
	}), "key-123")

	_, err := c.Do(t.Context(), destination.Request{URL: "http://127.0.0.1/users/5021"})
	require.EqualError(t, err, "sent, but no answer: at [redacted] proxy refused [redacted]")
	require.ErrorIs(t, err, cause)
	for ; err != nil; err = errors.Unwrap(err) {
		assert.NotContains(t, err.Error(), "key-123")
	}

	_, err = c.Do(t.Context(), destination.Request{URL: "http://127.0.0.1/users/\x7f5021"})
	require.ErrorContains(t, err, "not sent")
	assert.NotContains(t, err.Error(), "5021")
}
