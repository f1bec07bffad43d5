package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/language"

	"github.com/postlude-dev/postlude/internal/envconfig"
)

// networks is a list of CIDR blocks. A bare address is a block of one.
type networks []netip.Prefix

func (n *networks) UnmarshalText(text []byte) error {
	*n = nil
	for _, item := range envconfig.Items(text) {
		if addr, err := netip.ParseAddr(item); err == nil {
			item = fmt.Sprintf("%s/%d", addr, addr.BitLen())
		}
		prefix, err := netip.ParsePrefix(item)
		if err != nil {
			return errors.New("must list addresses or CIDR blocks, such as 10.0.0.0/8,127.0.0.1")
		}
		*n = append(*n, prefix.Masked())
	}
	return nil
}

func (n networks) String() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint([]netip.Prefix(n)), "[]"), " ", ",")
}

// A country is an ISO 3166 code of two capitals.
type country string

func (c *country) UnmarshalText(text []byte) error {
	region, err := language.ParseRegion(string(text))
	if region = region.Canonicalize(); err != nil || !region.IsCountry() || unicode.IsDigit(rune(text[0])) {
		return errors.New("must be a two-letter country code, such as GR")
	}
	*c = country(region.String())
	return nil
}

// A webURL is a vendor's address, without a trailing slash.
type webURL string

func (w *webURL) UnmarshalText(text []byte) error {
	u, err := envconfig.ParseWebURL(string(text))
	switch {
	case err != nil:
		return err
	case u.User != nil || strings.Contains(u.RawQuery, "token"):
		return errors.New("must not hold a password or a token")
	}
	u.Path, u.RawPath = strings.TrimRight(u.Path, "/"), strings.TrimRight(u.RawPath, "/")
	*w = webURL(u.String())
	return nil
}

// An address is a host and a port to listen on. A bare port is on loopback.
type address string

func (a *address) UnmarshalText(text []byte) error {
	s := strings.TrimSuffix(strings.TrimPrefix(string(text), "http://"), "/")
	if !strings.Contains(s, ":") {
		s = "127.0.0.1:" + s
	}
	_, port, _ := net.SplitHostPort(s)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return errors.New("must be HOST:PORT, such as 127.0.0.1:8480")
	}
	*a = address(s)
	return nil
}

type digits string

func (d *digits) UnmarshalText(text []byte) error {
	if *d = digits(text); *d == "" || strings.Trim(string(text), "0123456789") != "" {
		return errors.New("must be a number, in digits only")
	}
	return nil
}
