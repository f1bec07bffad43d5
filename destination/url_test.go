package destination_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/destination"
)

func TestBaseURL(t *testing.T) {
	t.Parallel()
	for raw, want := range map[string]string{
		"https://vendor.example":            "https://vendor.example",
		"HTTP://vendor.example:81/a b//":    "http://vendor.example:81/a%20b",
		"https://vendor.example/shop/api/":  "https://vendor.example/shop",
		"https://vendor.example/restapi":    "https://vendor.example/restapi",
		"https://vendor.example/api/deeper": "https://vendor.example/api/deeper",
	} {
		got, err := destination.BaseURL(raw, "/api")
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for raw, problem := range map[string]string{
		"hunter2.example":                      "absolute",
		"ftp://hunter2.example":                "absolute",
		"https://:80/hunter2":                  "absolute",
		"https://vendor.example/%hunter2":      "absolute",
		"https://me:hunter2@vendor.example":    "password",
		"https://vendor.example?token=hunter2": "query",
	} {
		_, err := destination.BaseURL(raw)
		require.ErrorContains(t, err, problem)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestSegmentCannotChangeAPath(t *testing.T) {
	t.Parallel()
	for id, want := range map[string]string{"display_QWJj==": "display_QWJj==", "a/b?c#d%": "a%2Fb%3Fc%23d%25", "1..2": "1..2"} {
		got, err := destination.PathSegment(id)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for _, id := range []string{"", ".", "..", "../orders", `a\..\b`} {
		_, err := destination.PathSegment(id)
		assert.Error(t, err, id)
	}
}
