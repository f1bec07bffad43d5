package event

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// header is r.Header.Get for a name that is canonical already.
func header(r *http.Request, name string) string {
	if values := r.Header[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// parseIP reads an address with or without a port. The result is invalid if s
// is neither.
func parseIP(s string) netip.Addr {
	s = strings.TrimSpace(s)
	if bracketed, ok := strings.CutPrefix(s, "["); ok {
		s, _, _ = strings.Cut(bracketed, "]")
	} else if host, port, _ := strings.Cut(s, ":"); !strings.Contains(port, ":") {
		s = host
	}
	ip, _ := netip.ParseAddr(s)
	return ip.Unmap().WithZone("")
}

func (p Policy) trusts(ip netip.Addr) bool {
	return slices.ContainsFunc(p.TrustedProxies, func(proxies netip.Prefix) bool { return proxies.Contains(ip) })
}

// clientIP returns the nearest address that is no trusted proxy. Each proxy
// appends its own peer to X-Forwarded-For, so whatever stands further left is
// the client's own claim.
func (p Policy) clientIP(r *http.Request, peer netip.Addr) netip.Addr {
	ip := peer
	for _, hops := range slices.Backward(r.Header["X-Forwarded-For"]) {
		for hops != "" {
			if !p.trusts(ip) {
				return ip
			}
			comma := strings.LastIndexByte(hops, ',')
			ip, hops = parseIP(hops[comma+1:]), hops[:max(comma, 0)]
		}
	}
	return ip
}

// requestURL returns the absolute URL of path on the site that r was sent to,
// or of r itself if path is empty.
func requestURL(r *http.Request, proxied bool, path string) string {
	scheme, host := "http", r.Host
	if r.TLS != nil {
		scheme = "https"
	}
	if proxied {
		if strings.EqualFold(forwarded(r, "X-Forwarded-Proto"), "https") {
			scheme = "https"
		}
		host = cmp.Or(forwarded(r, "X-Forwarded-Host"), host)
	}
	switch {
	case strings.HasPrefix(path, "//"):
		return scheme + ":" + path
	case path != "":
	case strings.HasPrefix(r.RequestURI, "/"):
		path = r.RequestURI // unlike r.URL, routers leave it as the browser sent it
	case r.URL != nil:
		path = r.URL.RequestURI()
	}
	return scheme + "://" + host + path
}

// forwarded returns what the outermost proxy put in the named header.
func forwarded(r *http.Request, name string) string {
	first, _, _ := strings.Cut(header(r, name), ",")
	return strings.TrimSpace(first)
}

// isPrefetch reports whether a browser or a cache asks for a page that nobody has opened.
func isPrefetch(r *http.Request) bool {
	for _, name := range [...]string{"Sec-Purpose", "Purpose", "X-Purpose", "X-Moz"} {
		if purpose := header(r, name); strings.Contains(purpose, "prefetch") || strings.Contains(purpose, "preview") {
			return true
		}
	}
	return r.Method == http.MethodHead
}

// hasOtherAgent reports whether r and the event each name a user agent, and not the same.
func hasOtherAgent(r *http.Request, agent string) bool {
	agent, own := strings.TrimSpace(agent), strings.TrimSpace(header(r, "User-Agent"))
	return agent != "" && own != "" && agent != own
}
