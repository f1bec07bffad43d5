package envconfig

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/caarlos0/env/v11"

	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/storage/redisconn"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// A Toggle is a switch that knows whether it was set.
type Toggle string

// The values of a Toggle that is set.
const (
	On  Toggle = "true"
	Off Toggle = "false"
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (t *Toggle) UnmarshalText(text []byte) error {
	switch strings.ToLower(string(text)) {
	case "true", "t", "yes", "y", "on", "1", "enabled":
		*t = On
	case "false", "f", "no", "n", "off", "0", "disabled":
		*t = Off
	default:
		return errors.New("must be true or false")
	}
	return nil
}

// OneOf reads one of a fixed set of words, in any case and with or
// without hyphens.
func OneOf[T ~string](s string, words ...T) (T, error) {
	word := T(strings.ToLower(strings.ReplaceAll(s, "-", "")))
	if !slices.Contains(words, word) {
		return "", fmt.Errorf("must be %s", List(words, "or"))
	}
	return word, nil
}

func parserOf[T ~string](words ...T) env.ParserFunc {
	return func(s string) (any, error) { return OneOf(s, words...) }
}

// List joins words as a sentence does.
func List[T ~string](words []T, conjunction string) string {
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

// Items splits a list at commas, semicolons and spaces, and drops the brackets
// and quotes of one that was written as JSON.
func Items(text []byte) []string {
	return strings.FieldsFunc(string(text), func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;[]"'`, r) })
}

// A hookURL is a webhook's address, any part of which may be a secret.
type hookURL string

func (h *hookURL) UnmarshalText(text []byte) error {
	*h = hookURL(unquote(strings.TrimSpace(string(text))))
	_, err := ParseWebURL(string(*h))
	return err
}

// ParseWebURL takes only http and https.
func ParseWebURL(text string) (*url.URL, error) {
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

// Text that must match a pattern.
type (
	namespace string
	tableName string
)

// matching returns a parser for ASCII text of up to most bytes that matches pattern.
// A count in the pattern would slow every program's start.
func matching[T ~string](pattern string, most int, allowed string) func(string) (any, error) {
	re := regexp.MustCompile(pattern)
	return func(s string) (any, error) {
		if len(s) > most || !re.MatchString(s) {
			return nil, fmt.Errorf("must be up to %d %s", most, allowed)
		}
		return T(s), nil
	}
}
