package destination

import (
	"net/http"
	"net/url"
)

// UseProxy does what HTTPS_PROXY would, which net/http ignores for loopback addresses.
func UseProxy(c *HTTPClient, proxy *url.URL) { c.own.Proxy = http.ProxyURL(proxy) }
