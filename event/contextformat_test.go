package event_test

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
)

// Shops keep contexts with their orders. The file has one in Go's form and one in the PHP client's.
// Every later release must pass this test with the file unchanged.
func TestASavedContextStillOpens(t *testing.T) {
	t.Parallel()
	stored, err := os.ReadFile("testdata/context-v1.jsonl")
	require.NoError(t, err)
	fromGo, fromPHP, _ := strings.Cut(string(stored), "\n")
	want := event.Context{
		Page: event.Page{URL: "https://shop.example/pay", Title: "Pay", Referrer: "https://shop.example/cart"},
		Visitor: event.Visitor{
			ID: "v-1", UserID: "5021", Email: "eleni@mail.example", IP: "203.0.113.7", UserAgent: "Firefox", Language: "el",
			Cookies: map[string]string{"_fbc": "fb.1.1.click"},
		},
		Consent: event.Consent{Analytics: new(true), Marketing: new(false), LimitedDataUse: true, OptOut: true},
		Time:    time.Date(2026, 12, 21, 10, 0, 0, 5e8, time.UTC),
	}
	for _, saved := range []string{fromGo, fromPHP} {
		var got event.Context
		require.NoError(t, json.Unmarshal([]byte(saved), &got))
		got.Time = got.Time.UTC()
		assert.Equal(t, want, got)
	}
	written, err := json.Marshal(want)
	require.NoError(t, err)
	assert.JSONEq(t, fromGo, string(written))
}
