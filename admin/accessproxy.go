package admin

import (
	"iter"
	"net/http"
	"net/netip"
	"strings"
)

// clientHeaders are those in which proxies list the addresses that a request came from.
var clientHeaders = []string{"X-Forwarded-For", "X-Real-Ip", "Cf-Connecting-Ip", "True-Client-Ip"}

// sharedAddresses is the range of RFC 6598, which Tailscale and some clusters use.
var sharedAddresses = netip.MustParsePrefix("100.64.0.0/10")

// forwardedFromOutside reports whether a proxy names a client that is not in a
// private network. Every listed address counts, because a client can put its
// own entries before the proxy's.
func forwardedFromOutside(h http.Header) bool {
	for client := range forwardedClients(h) {
		if client != "" && !isPrivate(client) {
			return true
		}
	}
	return false
}

func forwardedClients(h http.Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, name := range clientHeaders {
			for client := range strings.SplitSeq(strings.Join(h[name], ","), ",") {
				if !yield(strings.TrimSpace(client)) {
					return
				}
			}
		}
		for pair := range strings.FieldsFuncSeq(strings.Join(h["Forwarded"], ","), func(r rune) bool { return r == ',' || r == ';' }) {
			name, client, _ := strings.Cut(strings.TrimSpace(pair), "=")
			if strings.EqualFold(name, "for") && !yield(strings.Trim(client, `"`)) {
				return
			}
		}
	}
}

// isPrivate takes an address with or without a port. What is no address, such
// as "unknown", is not private.
func isPrivate(client string) bool {
	addr, err := netip.ParseAddr(client)
	if err != nil {
		addr, _ = netip.ParseAddr(hostname(client))
	}
	addr = addr.Unmap()
	return addr.IsLoopback() || addr.IsPrivate() || addr.IsLinkLocalUnicast() || sharedAddresses.Contains(addr)
}
