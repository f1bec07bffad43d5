package destination

import (
	"errors"
	"net/url"
	"strings"
)

// BaseURL checks a vendor's address and returns it without a trailing slash,
// and without the first of the optional suffixes that it ends in. The error
// never quotes the address, which may hold a secret.
func BaseURL(raw string, suffixes ...string) (string, error) {
	u, err := url.Parse(strings.TrimSpace(raw))
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return "", errors.New("must be an absolute http:// or https:// URL")
	case u.User != nil:
		return "", errors.New("must not hold a user name or password")
	case u.RawQuery != "" || u.Fragment != "":
		return "", errors.New("must not have a query or fragment")
	}
	path := strings.TrimRight(u.EscapedPath(), "/")
	for _, suffix := range suffixes {
		if rest, ok := strings.CutSuffix(path, suffix); ok {
			path = strings.TrimRight(rest, "/")
			break
		}
	}
	return u.Scheme + "://" + u.Host + path, nil
}

// PathSegment returns id escaped as one segment of a path. '=' stays as it is. An
// id that is empty, or is or holds a "." or ".." segment, is an error: servers
// resolve those even when escaped.
func PathSegment(id string) (string, error) {
	if id == "" {
		return "", errors.New("must not be empty")
	}
	for part := range strings.FieldsFuncSeq(id, func(r rune) bool { return r == '/' || r == '\\' }) {
		if part == "." || part == ".." {
			return "", errors.New(`must not be or hold a "." or ".." path segment`)
		}
	}
	return url.PathEscape(id), nil
}
