// Package vendorkit holds the rules that all vendor clients share: when a
// client is on, which events it may report, and with what options.
package vendorkit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/postlude-dev/postlude/runner"
)

// Vendor is what [Register] needs of a client and its Config.
type Vendor[T any] struct {
	// Enabled is Config.Enabled.
	Enabled bool
	// Credentials are the settings without which the vendor cannot be called.
	Credentials []Credential
	// LookupTimeout is Config.LookupTimeout, if there is one.
	LookupTimeout time.Duration
	// Configure checks the other settings and readies the client for calls. It is
	// not asked in a process without credentials, which only queues.
	Configure func() error
	Service   runner.Service[T]
}

// Credential is a setting without which a client cannot call its vendor.
type Credential struct {
	// Name is that of the field in the client's Config.
	Name  string
	Value string
}

// Register sets *lane to the vendor's lane, before any Send can read it, or
// leaves it nil if the client is off. Half a set of credentials is an error, and
// so is Enabled without any outside queue mode. Errors name fields, never
// values; the caller adds the vendor's name.
func Register[T any](r *runner.Runner, lane **runner.Lane[T], v Vendor[T]) error {
	set, missing, err := check(v.Credentials)
	switch {
	case err != nil:
		return err
	case set != "" && missing != "":
		return fmt.Errorf("%s must be set along with %s", missing, set)
	case set == "" && !v.Enabled:
		return nil
	case r == nil:
		return errors.New("the runner is nil")
	case v.LookupTimeout < 0:
		return errors.New("LookupTimeout must not be negative")
	case set == "" && r.Mode() != runner.ModeQueue:
		return fmt.Errorf("enabled without %s, which only a process in queue mode can do without", missing)
	case set != "":
		if err := v.Configure(); err != nil {
			return err
		}
	}

	// The runner starts on a backlog before it returns the lane.
	stored, send := make(chan struct{}), v.Service.Send
	defer close(stored)
	v.Service.Send = func(ctx context.Context, batch []T) error {
		<-stored
		return send(ctx, batch)
	}
	*lane, err = runner.Register(r, v.Service)
	return err
}

// check returns the names of the credentials that are set and of the others,
// each as "A and B".
func check(credentials []Credential) (set, missing string, err error) {
	var with, without []string
	for _, c := range credentials {
		switch {
		case c.Value == "":
			without = append(without, c.Name)
		case c.Value != strings.TrimSpace(c.Value) || strings.ContainsFunc(c.Value, unicode.IsControl):
			return "", "", fmt.Errorf("%s has white space at an end, or a control character", c.Name)
		default:
			with = append(with, c.Name)
		}
	}
	return strings.Join(with, " and "), strings.Join(without, " and "), nil
}
