// Package vendorkit holds the rules that all vendor clients share: when a
// client is on, which events it may report, and with what options.
package vendorkit

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/postlude-dev/postlude/runner"
)

// Access is what a client's settings let it do.
type Access int

const (
	// Off means that reports do nothing and lookups are empty. No lane is registered.
	Off Access = iota
	// QueueOnly means that reports are queued for a worker that has the
	// credentials. Lookups are empty.
	QueueOnly
	// Full means that the client calls the vendor.
	Full
)

// Credential is a setting without which a client cannot call its vendor.
type Credential struct {
	// Name is that of the field in the client's Config.
	Name  string
	Value string
}

// Resolve returns the access that Config.Enabled and the required credentials
// give. Half a set is an error, and so is Enabled without any outside queue
// mode. Errors name fields, never values; the caller adds the vendor's name.
func Resolve(r *runner.Runner, enabled bool, required ...Credential) (Access, error) {
	var set, missing []string
	for _, c := range required {
		switch {
		case c.Value == "":
			missing = append(missing, c.Name)
		case c.Value != strings.TrimSpace(c.Value) || strings.ContainsFunc(c.Value, unicode.IsControl):
			return Off, fmt.Errorf("%s has white space at an end, or a control character", c.Name)
		default:
			set = append(set, c.Name)
		}
	}
	switch {
	case len(set) > 0 && len(missing) > 0:
		return Off, fmt.Errorf("%s must be set along with %s", list(missing), list(set))
	case len(set) == 0 && !enabled:
		return Off, nil
	case r == nil:
		return Off, errors.New("the runner is nil")
	case len(set) > 0:
		return Full, nil
	case r.Mode() != runner.ModeQueue:
		return Off, fmt.Errorf("enabled without %s, which only a process in queue mode can do without", list(missing))
	default:
		return QueueOnly, nil
	}
}

func list(names []string) string { return strings.Join(names, " and ") }
