package vendortest

import (
	_ "embed"
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

//go:embed clicks.json
var clickCases []byte

// A ClickCase is a request to a shop that remembers Meta's clicks.
type ClickCase struct {
	Name, URL, Referrer, Cookie, Domain string
	Marketing                           *bool
	// Set has the name, value and domain of each cookie in the response.
	Set []string
}

var (
	cookieTime = regexp.MustCompile(`\.\d{13}\.`)
	randomID   = regexp.MustCompile(`TIME\.\d+`)
)

// RemembersClicks holds the Go library and the PHP client to the same rules. serve returns
// the cookies of the response, and those that an event of the same request gets.
func RemembersClicks(t *testing.T, serve func(*testing.T, ClickCase) (set []*http.Cookie, tracked map[string]string)) {
	t.Helper()
	var cases []ClickCase
	require.NoError(t, json.Unmarshal(clickCases, &cases))
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			set, tracked := serve(t, c)
			got := []string{}
			for _, cookie := range set {
				value := randomID.ReplaceAllString(cookieTime.ReplaceAllString(cookie.Value, ".TIME."), "TIME.RANDOM")
				if cookie.MaxAge < 0 {
					value = ""
				} else {
					assert.InDelta(t, 90*24*3600, cookie.MaxAge, 60)
					assert.Equal(t, strings.HasPrefix(c.URL, "https"), cookie.Secure)
				}
				got = append(got, cookie.Name+"="+value+" "+cookie.Domain)
				assert.Equal(t, "/", cookie.Path)
				assert.Equal(t, value != "", tracked[cookie.Name] == cookie.Value && cookie.Value != "")
				assert.Equal(t, value == "", tracked[cookie.Name] == "")
			}
			assert.Equal(t, c.Set, got)
		})
	}
}
