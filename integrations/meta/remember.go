package meta

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
)

// RememberClick sets the cookies _fbp and _fbc, as the browser's pixel would, so that a
// purchase keeps its ad although an ad blocker stops the pixel. Call it on every page,
// before the response is written. It also changes the cookies of r, for this request's events.
//
// It sets them only if consent.Marketing is true, and removes them if that is false.
// domain is that of the cookies; the default is the request's host, less any "www.".
func (c *Client) RememberClick(w http.ResponseWriter, r *http.Request, consent event.Consent, domain string) {
	if c.lane == nil || consent.Marketing == nil {
		return
	}
	page, visitor := c.policy.Visit(r)
	site, err := url.Parse(page.URL)
	if err != nil {
		return
	}
	domain = strings.TrimPrefix(cmp.Or(domain, strings.TrimPrefix(site.Hostname(), "www.")), ".")
	now, index := time.Now(), strings.Count(domain, ".")
	fbp := cmp.Or(browserID(visitor.Cookies[cookieFBP]), fmt.Sprintf("fb.%d.%d.%d", index, now.UnixMilli(), rand.Int32()))
	fbc := clickID(visitor.Cookies[cookieFBC], page, now)
	if fbc != "" && fbc != visitor.Cookies[cookieFBC] {
		fbc = fmt.Sprintf("fb.%d.%d.%s", index, now.UnixMilli(), cookieID(fbc))
	}

	for _, cookie := range []*http.Cookie{{Name: cookieFBP, Value: fbp}, {Name: cookieFBC, Value: fbc}} {
		cookie.Path, cookie.SameSite, cookie.Secure = "/", http.SameSiteLaxMode, site.Scheme == "https"
		switch had := visitor.Cookies[cookie.Name]; {
		case !*consent.Marketing && had != "":
			cookie.Value, cookie.MaxAge = "", -1
			for _, cookie.Domain = range cookieDomains(site.Hostname()) { // The pixel may have chosen any of them.
				http.SetCookie(w, cookie)
			}
			replaceCookie(r, cookie)
		case *consent.Marketing && cookie.Value != had && cookie.Value != "" && cookie.Valid() == nil:
			cookie.Domain, cookie.MaxAge = cookieDomains(domain)[0], int(maxClickAge.Seconds())
			http.SetCookie(w, cookie)
			replaceCookie(r, cookie)
		}
	}
}

// cookieDomains lists the domains that a cookie of host can have, from its own up to "", which is the host alone.
func cookieDomains(host string) (domains []string) {
	if _, err := netip.ParseAddr(host); err != nil {
		for ; strings.Contains(host, "."); _, host, _ = strings.Cut(host, ".") {
			domains = append(domains, host)
		}
	}
	return append(domains, "")
}

// replaceCookie gives r the cookie that the browser's next request will have. It leaves the others byte for byte.
func replaceCookie(r *http.Request, cookie *http.Cookie) {
	pairs := slices.DeleteFunc(strings.Split(strings.Join(r.Header["Cookie"], ";"), ";"), func(pair string) bool {
		return pair == "" || strings.HasPrefix(strings.TrimSpace(pair), cookie.Name+"=")
	})
	if cookie.Value != "" {
		pairs = append(pairs, " "+cookie.Name+"="+cookie.Value)
	}
	r.Header.Set("Cookie", strings.TrimSpace(strings.Join(pairs, ";")))
}
