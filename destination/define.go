package destination

import (
	"context"
	"errors"
	"reflect"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/settings"
	"github.com/postlude-dev/postlude/runner"
)

// Client is what an app needs of a destination.
type Client interface {
	// Enabled reports whether the client is on. Track is called only if it is.
	Enabled() bool
	// Track defers what the destination gets of an event, and makes no call.
	Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error
	// Close is called after the runner has stopped.
	Close()
}

// Verifier is a [Client] that can try its credentials without recording anything at the
// destination. The command "worker check --connect" uses it.
type Verifier interface {
	// Verify returns nil if the destination accepts the credentials, and
	// [errors.ErrUnsupported] if this process has none.
	Verify(ctx context.Context) error
}

// Factory builds one destination's client. Make one with [Define].
type Factory struct {
	// Name is that of the client's service. Its variables begin with APP_<NAME>_.
	Name string
	// Cookies names the cookies that the client needs in an event. A final * stands for any text.
	Cookies []string
	// OptIn is for a name that a program may already use for something else. Outside the
	// worker the client then needs APP_<NAME>_ENABLED, and missing credentials only warn.
	OptIn bool

	config
	build  func(*runner.Runner, event.Policy, reflect.Value) (Client, error)
	rotate func(Client, reflect.Value) error
}

type config = settings.Holder

// Define returns the factory of the clients that build makes. The zero Config must
// give a client that is off.
//
// Config is a struct. A field with the tag env:"KEY" is read from APP_<NAME>_KEY,
// and a bool field named Enabled is set if the destination is on. Further tags are:
//
//	required:"true"   a credential: the destination is on once all are set
//	secret:"true"     never shown, and may come from the file that APP_<NAME>_KEY_FILE names
//	envDefault:"..."  the value without a variable
//
// If the client has a method SetCredentials(Config) error, its secrets rotate without a restart.
func Define[Config any, C Client](name string, build func(*runner.Runner, event.Policy, Config) (C, error), cookies ...string) Factory {
	f := Factory{
		Name: name, Cookies: cookies,
		build: func(r *runner.Runner, policy event.Policy, value reflect.Value) (Client, error) {
			cfg, _ := reflect.TypeAssert[Config](value)
			return build(r, policy, cfg)
		},
		rotate: func(c Client, value reflect.Value) error {
			cfg, _ := reflect.TypeAssert[Config](value)
			if c, ok := c.(interface{ SetCredentials(Config) error }); ok {
				return c.SetCredentials(cfg)
			}
			return errors.ErrUnsupported
		},
	}
	settings.Set(&f.config, reflect.Zero(reflect.TypeFor[Config]()))
	return f
}

// Enabled reports whether the loaded variables turn the destination on.
func (f Factory) Enabled() bool { return f.build != nil && !settings.Of(&f.config).IsZero() }

// New builds the client.
func (f Factory) New(r *runner.Runner, policy event.Policy) (Client, error) {
	return f.build(r, policy, settings.Of(&f.config))
}

// SetCredentials passes the factory's Config to the method of that name of c. It returns
// [errors.ErrUnsupported] if c has none.
func (f Factory) SetCredentials(c Client) error { return f.rotate(c, settings.Of(&f.config)) }
