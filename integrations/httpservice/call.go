package httpservice

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// Call is one request. Its JSON is a stored format.
type Call struct {
	// Method is POST, PUT, PATCH, DELETE or GET. Default POST.
	Method string `json:"method,omitzero"`
	// Path goes beneath the service's URL, and may have a query. Percent-encode it as in a URL.
	Path string `json:"path,omitzero"`
	// Body is JSON, or empty.
	Body json.RawMessage `json:"body,omitzero"`
}

const maxPathBytes = 2048

var (
	methods = []string{"", http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodGet}

	errPath = errors.New(`path must be a URL's path of at most 2048 bytes, with no host, fragment, backslash, "." or ".."`)
)

// Check returns an error if the call could leave the service's URL, or cannot be made.
func (c Call) Check() error {
	if !slices.Contains(methods, c.Method) {
		return errors.New("method must be POST, PUT, PATCH, DELETE or GET")
	}
	// Without the slash, "contacts:batch" would read as a URL with a scheme.
	ref, err := url.Parse("/" + strings.TrimPrefix(c.Path, "/"))
	if err != nil || len(c.Path) > maxPathBytes || hasHost.MatchString(c.Path) || strings.ContainsAny(c.Path, "# ") {
		return errPath
	}
	// A proxy and the server behind it may each decode the path.
	for path, before := ref.Path, ""; path != before; path, before = dotsAndSlashes.Replace(path), path {
		if strings.ContainsFunc(path, unicode.IsControl) || climbs.MatchString(path) {
			return errPath
		}
	}
	return nil
}

var (
	hasHost        = regexp.MustCompile(`^([^/?]*:)?//`)
	dotsAndSlashes = strings.NewReplacer("%25", "%", "%2e", ".", "%2E", ".", "%2f", "/", "%2F", "/", "%5c", `\`, "%5C", `\`)
	// Java's servers ignore what follows a semicolon in a segment, and Windows a final space.
	climbs = regexp.MustCompile(`\\|(^|/)\.\.? *(/|;|$)`)
)

// address returns the URL of a checked call.
func (c Call) address(base url.URL) string {
	path, query, _ := strings.Cut(c.Path, "?")
	query = strings.Trim(base.RawQuery+"&"+query, "&")
	base.RawQuery, base.ForceQuery, base.Fragment = "", false, ""
	address := base.String()
	if path != "" {
		address = strings.TrimRight(address, "/") + "/" + strings.TrimPrefix(path, "/")
	}
	if query != "" {
		address += "?" + query
	}
	return address
}
