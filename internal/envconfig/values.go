package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/language"

	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/storage/redisconn"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// A toggle is a switch that knows whether it was set.
type toggle string

const (
	on  toggle = "true"
	off toggle = "false"
)

func (t *toggle) UnmarshalText(text []byte) error {
	switch strings.ToLower(string(text)) {
	case "true", "t", "yes", "y", "on", "1", "enabled":
		*t = on
	case "false", "f", "no", "n", "off", "0", "disabled":
		*t = off
	default:
		return errors.New("must be true or false")
	}
	return nil
}

// oneOf returns a parser for a fixed set of words, in any case and with or
// without hyphens.
func oneOf[T ~string](words ...T) func(string) (any, error) {
	return func(s string) (any, error) {
		word := T(strings.ToLower(strings.ReplaceAll(s, "-", "")))
		if slices.Contains(words, word) {
			return word, nil
		}
		return nil, fmt.Errorf("must be %s", list(words, "or"))
	}
}

// list joins words as a sentence does.
func list[T ~string](words []T, conjunction string) string {
	var b strings.Builder
	for i, word := range words {
		if i > 0 && i == len(words)-1 {
			b.WriteString(" " + conjunction + " ")
		} else if i > 0 {
			b.WriteString(", ")
		}
		b.WriteString(string(word))
	}
	return b.String()
}

// items splits a list at commas, semicolons and spaces, and drops the brackets
// and quotes of one that was written as JSON.
func items(text []byte) []string {
	return strings.FieldsFunc(string(text), func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;[]"'`, r) })
}

// networks is a list of CIDR blocks. A bare address is a block of one.
type networks []netip.Prefix

func (n *networks) UnmarshalText(text []byte) error {
	*n = nil
	for _, item := range items(text) {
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
	u, err := parseWebURL(string(text))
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

// A hookURL is a webhook's address, any part of which may be a secret.
type hookURL string

func (h *hookURL) UnmarshalText(text []byte) error {
	*h = hookURL(unquote(strings.TrimSpace(string(text))))
	_, err := parseWebURL(string(*h))
	return err
}

func parseWebURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("must be a URL that starts with https:// or http://")
	}
	return u, nil
}

// A redisURL is in one of the forms of package redisconn.
type redisURL string

func (r *redisURL) UnmarshalText(text []byte) error {
	*r = redisURL(unquote(strings.TrimSpace(string(text))))
	return redisconn.Check(string(*r))
}

func (r redisURL) String() string { return storeurl.Redact(string(r)) }

// A storeURL names a store for breakers.
type storeURL string

func (s *storeURL) UnmarshalText(text []byte) error {
	*s = storeURL(unquote(strings.TrimSpace(string(text))))
	store, err := storeurl.Parse(string(*s))
	if err == nil && store.Kind == storeurl.Redis {
		return redisconn.Check(store.Source)
	}
	return err
}

func (s storeURL) String() string { return storeurl.Redact(string(s)) }

type outboxURL string

func (u *outboxURL) UnmarshalText(text []byte) error {
	*u = outboxURL(unquote(strings.TrimSpace(string(text))))
	_, err := outbox.Parse(string(*u))
	return err
}

func (u outboxURL) String() string { return storeurl.Redact(string(u)) }

type outboxTable string

func (t *outboxTable) UnmarshalText(text []byte) error {
	*t = outboxTable(text)
	return outbox.CheckTable(string(text))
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

// Text that must match a pattern.
type (
	digits    string
	namespace string
	tableName string
)

// matching returns a parser for text that matches pattern.
func matching[T ~string](pattern, allowed string) func(string) (any, error) {
	re := regexp.MustCompile(pattern)
	return func(s string) (any, error) {
		if !re.MatchString(s) {
			return nil, errors.New("must be " + allowed)
		}
		return T(s), nil
	}
}
