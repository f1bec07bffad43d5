// Package storeurl reads the URLs that name a store. Its errors never quote a
// URL, which may hold a password.
package storeurl

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strings"
)

// A Kind is a kind of store.
type Kind string

// The kinds of store.
const (
	Redis    Kind = "redis"
	Postgres Kind = "postgres"
	MySQL    Kind = "mysql"
	SQLite   Kind = "sqlite"
	Memory   Kind = "memory"
	None     Kind = "none"
)

// A Store is a parsed URL.
type Store struct {
	Kind Kind
	// Source is what the kind's client opens: a URL, a DSN or a path.
	Source string
}

var (
	errKind   = errors.New("must start with redis://, postgres://, mysql:// or sqlite:, or be memory: or none:") //nolint:revive,staticcheck // The colon is part of a name.
	errSyntax = errors.New("is not a valid URL: check the port, and percent-encode any of # / ? @ % in a password")
)

// Parse reads the URL of a breaker store. A Redis URL is only recognised;
// package redisconn checks it.
func Parse(raw string) (Store, error) {
	scheme, rest, _ := strings.Cut(raw, ":")
	scheme = strings.ToLower(scheme)
	switch scheme {
	case "memory", "none":
		if strings.Trim(rest, "/") != "" {
			return Store{}, errKind
		}
		return Store{Kind: Kind(scheme)}, nil
	case "sqlite", "sqlite3":
		path := strings.TrimPrefix(rest, "//")
		if path == "" {
			return Store{}, errors.New("must name a file, as in sqlite:/var/lib/postlude/breakers.db")
		}
		return Store{SQLite, path}, nil
	case "postgres", "postgresql", "pgsql":
		if _, _, err := Split(raw); err != nil {
			return Store{}, err
		}
		return Store{Postgres, "postgres:" + rest}, nil
	case "mysql", "mariadb":
		dsn, err := mysqlDSN(raw)
		return Store{MySQL, dsn}, err
	}
	if scheme == "unix" || strings.HasPrefix(scheme, "redis") {
		return Store{Redis, raw}, nil
	}
	return Store{}, errKind
}

// Split parses a URL that may list several hosts, separated by commas. It
// returns the URL with the first of them, and the list.
func Split(raw string) (*url.URL, []string, error) {
	scheme, rest, ok := strings.Cut(raw, "://")
	if !ok {
		return nil, nil, errors.New("is not a valid URL: it lacks ://")
	}
	end := strings.IndexAny(rest+"/", "/?#")
	authority, tail := rest[:end], rest[end:]
	// A password with a bare / ? or # would be read as a host and a path.
	if strings.ContainsAny(tail, "@#") {
		return nil, nil, errSyntax
	}
	at := strings.LastIndex(authority, "@") + 1
	var first *url.URL
	var hosts []string
	for host := range strings.SplitSeq(authority[at:], ",") {
		u, err := url.Parse(scheme + "://" + authority[:at] + strings.TrimSpace(host) + tail)
		if err != nil {
			return nil, nil, errSyntax
		}
		first, hosts = cmp.Or(first, u), append(hosts, u.Host)
	}
	if _, err := url.ParseQuery(first.RawQuery); err != nil {
		return nil, nil, errSyntax
	}
	return first, hosts, nil
}

// WithPort returns host, with port added if it has none.
func WithPort(host, port string) string {
	u := url.URL{Host: host}
	return net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), port))
}

// Redact returns raw without its password and options, fit to be shown.
func Redact(raw string) string {
	if s, err := Parse(raw); err == nil && (s.Kind == SQLite || s.Source == "") {
		return raw
	}
	u, hosts, err := Split(raw)
	if err != nil {
		return Mask
	}
	shown := u.Scheme + "://"
	if u.User != nil {
		shown += Mask + "@"
	}
	shown += strings.Join(hosts, ",") + u.EscapedPath()
	if u.RawQuery != "" {
		shown += "?" + Mask
	}
	return shown
}

// Mask stands in for a secret.
const Mask = "********"

// mysqlDSN writes a URL in the form of go-sql-driver/mysql. The driver's own
// formatter would link it into every application.
func mysqlDSN(raw string) (string, error) {
	u, hosts, err := Split(raw)
	if err != nil {
		return "", err
	}
	database := strings.Trim(u.EscapedPath(), "/")
	if database == "" || len(hosts) > 1 {
		return "", errors.New("must have the form mysql://USER:PASSWORD@HOST:PORT/DATABASE")
	}
	address, query := "tcp("+WithPort(u.Host, "3306")+")", u.Query()
	if socket := query.Get("socket"); socket != "" {
		address = "unix(" + socket + ")"
		query.Del("socket")
	}
	password, _ := u.User.Password()
	options := strings.ReplaceAll(query.Encode(), "%2C", ",") // The driver splits a list without unescaping it.
	dsn := u.User.Username() + ":" + password + "@" + address + "/" + database + "?" + options
	return strings.TrimSuffix(dsn, "?"), nil
}
