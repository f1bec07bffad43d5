package vendortest

import (
	"net/http"
	"net/http/httptest"
)

// CrawlerRequest returns a search engine's request for a page.
func CrawlerRequest() *http.Request {
	req := httptest.NewRequest(http.MethodGet, "https://shop.example/", nil)
	req.Header.Set("User-Agent", "Mozilla/5.0 (compatible; Googlebot/2.1)")
	return req
}
