package destination

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/postlude-dev/postlude/internal/credentials"
	"github.com/postlude-dev/postlude/runner"
)

// Setup is what [Register] needs to know of a client and its Config.
type Setup[T any] struct {
	// Enabled turns the client on without credentials, in a process that queues
	// for a worker. With credentials the client is on either way.
	Enabled bool
	// Credentials are the settings without which the vendor cannot be called.
	Credentials []Credential
	// Configure checks the other settings and prepares the client for calls. It
	// is not called in a process without credentials.
	Configure func() error
	// Public lets [runner.Runner.DeferJSON] take the service's tasks. Otherwise only
	// the client can build a payload.
	Public bool
	// Service describes how tasks are sent.
	Service runner.Service[T]
}

// Credential is a setting without which a client cannot call its vendor.
type Credential struct {
	// Name is the name of the field in the client's Config.
	Name  string
	Value string
}

// Check returns an error if the value is empty or was pasted with stray
// characters. The error names the field, and never quotes the value.
func (c Credential) Check() error {
	switch {
	case c.Value == "":
		return fmt.Errorf("%s must be set", c.Name)
	case c.Value != strings.TrimSpace(c.Value) || strings.ContainsFunc(c.Value, unicode.IsControl):
		return fmt.Errorf("%s has white space at an end, or a control character", c.Name)
	}
	return nil
}

// Register registers the client's service with r and stores its lane in *lane,
// before any Send can run. If the client is off, *lane stays nil.
//
// Half a set of credentials is an error. So is Enabled without credentials,
// unless r is in queue mode.
func Register[T any](r *runner.Runner, lane **runner.Lane[T], s Setup[T]) error {
	var set credentials.Set
	for _, c := range s.Credentials {
		if err := c.Check(); err != nil && c.Value != "" {
			return err
		}
		set.Add(c.Name, c.Value != "")
	}
	given, missing := strings.Join(set.Given, " and "), strings.Join(set.Missing, " and ")
	switch state := set.State(s.Enabled, r != nil && (r.Mode() == runner.ModeQueue || r.Diverts(s.Service.Name))); {
	case state == credentials.Off:
		return nil
	case state == credentials.Partial:
		return fmt.Errorf("%s must be set along with %s", missing, given)
	case r == nil:
		return errors.New("the runner is nil")
	case state == credentials.Absent:
		return fmt.Errorf("enabled without %s, which only a process in queue mode can do without", missing)
	case state == credentials.Complete && s.Configure != nil:
		if err := s.Configure(); err != nil {
			return err
		}
	}

	s.Service.Private = !s.Public
	if len(set.Missing) > 0 {
		s.Service.Account = ""
	}

	// The runner starts to drain a backlog before it returns the lane.
	stored, send := make(chan struct{}), s.Service.Send
	defer close(stored)
	s.Service.Send = func(ctx context.Context, batch []T) error {
		<-stored
		return send(ctx, batch)
	}
	var err error
	*lane, err = runner.Register(r, s.Service)
	return err
}
