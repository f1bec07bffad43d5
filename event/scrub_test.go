package event_test

import (
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
)

func cleaned(t *testing.T, raw string) string {
	t.Helper()
	page := prepare(t, event.Event{Type: event.PageView, Page: event.Page{URL: raw, Referrer: raw}}, nil).Page
	require.Equal(t, page.URL, page.Referrer)
	return page.URL
}

func TestPrivateParametersAreRemoved(t *testing.T) {
	t.Parallel()
	const page = "https://shop.example/p"
	for given, want := range map[string]string{
		"?password=x":                           "",
		"?a=1&Reset_Token=x&b=2":                "?a=1&b=2",
		"?user%5Bpass%5D=x&e-mail=x&a=1":        "?a=1",
		"?t%6Fken=x&apiKey=x&key=wc_order_1":    "",
		"?u=eleni%40mail.example&a=1":           "?a=1",
		"?u=eleni%40mail.example%&a=1":          "?a=1",
		"?eleni@mail.example":                   "",
		"?next=%2Freset%3Ftoken%3Dx&a=1":        "?a=1",
		"?next=%2Fa%3Fu%3Da%2540mail.example":   "",
		"?a=1;token=x":                          "",
		"?a=1#access_token=x&state=2":           "?a=1#state=2",
		"#/reset?token=x":                       "",
		"?a=1&b=" + strings.Repeat("x", 10_000): "",
	} {
		assert.Equal(t, page+want, cleaned(t, page+given), given)
	}
	assert.Equal(t, page, cleaned(t, "https://eleni:s3cret@shop.example/p"))
}

func TestOtherURLsStayByteForByte(t *testing.T) {
	t.Parallel()
	for _, raw := range []string{
		"https://shop.example",
		"https://shop.example/password/reset?",
		"https://shop.example/@mugs/κούπα?q=red+%26+blue&z=1&a=%CE%B1#reviews",
		"https://shop.example/?utm_medium=email&fbclid=IwAR-x_1&gclid=Cj0=",
		"https://shop.example/?keyword=password&compass=1&author=x&sort_key=price",
		"https://shop.example/?next=%2Femail%2Fsettings%3Ftab%3D2#email",
		"https://shop.example/?q=100%25+cotton&sale=50%",
	} {
		assert.Equal(t, raw, cleaned(t, raw))
	}
}

func TestURLsThatAreNotAbsoluteAreLeftOut(t *testing.T) {
	t.Parallel()
	for _, raw := range []string{"thanks", "shop.example/thanks", "/go?to=https://shop.example", "https:///thanks", "javascript:alert(1)"} {
		assert.Empty(t, cleaned(t, raw), raw)
	}
}

func FuzzVisit(f *testing.F) {
	f.Add("https://a:b@shop.example/p?next=%2Fr%3Ftoken%3Dx&q=1#a=b", "198.51.100.1, [::1]:80", `_fbp="x"; _pk_id_1_a=v; sid=1`)
	f.Add("x://?#", ",,", "=;")
	f.Fuzz(func(t *testing.T, referrer, forwarded, cookies string) {
		r := shopperRequest()
		r.Header.Set("Referer", referrer)
		r.Header.Set("X-Forwarded-For", forwarded)
		r.Header.Set("Cookie", cookies)
		r.Header.Set("User-Agent", cookies)
		page, visitor := event.Policy{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")}}.Visit(r)

		if u, err := url.Parse(page.Referrer); err == nil && u.Host != "" {
			require.Nil(t, u.User)
			require.Empty(t, u.Query().Get("token"))
		}
		if visitor.IP != "" {
			_, err := netip.ParseAddr(visitor.IP)
			require.NoError(t, err)
		}
		for name := range visitor.Cookies {
			require.Regexp(t, `^(_fb[pc]$|sm(client|uuid|event)$|_pk_id\.)`, name)
		}
	})
}
