package config

import (
	"bytes"
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations/all"
	"github.com/postlude-dev/postlude/integrations/httpservice"
	"github.com/postlude-dev/postlude/internal/credentials"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/internal/settings"
	"github.com/postlude-dev/postlude/runner"
)

type httpVars struct {
	Services serviceNames `env:"SERVICES"`
}

const maxHTTPServices = 100

var serviceName = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,39}$`)

type serviceNames []string

func (n *serviceNames) UnmarshalText(text []byte) error {
	*n = envconfig.Items(bytes.ToLower(text))
	if len(*n) > maxHTTPServices || slices.ContainsFunc(*n, func(name string) bool { return !serviceName.MatchString(name) }) {
		return fmt.Errorf("must list up to %d names, each of up to 40 letters, digits, _ and -, with a letter first", maxHTTPServices)
	}
	return nil
}

func (n serviceNames) String() string { return strings.Join(n, ",") }

// reservedNames would share their variables with Postlude itself, or their name with one of its services.
var reservedNames = []string{"CB", "DEFAULT", "DEFERRED_TASK", "TRACK", "WORKER", "LOG", "HTTP", "OUTBOX", "FUNCTIONS"}

func (c *Config) loadDestinations(l *loader) {
	isFree := func(name string) bool {
		return !l.HasService(name) && !slices.Contains(reservedNames, envname.Capitals(name)) && !strings.HasPrefix(envname.Capitals(name), "CB_")
	}
	for _, f := range l.destinations {
		if !isFree(f.Name) {
			l.Fail(envname.Prefix(f.Name)+"*", "cannot configure the destination %q, because its name is taken", f.Name)
			continue
		}
		c.loadDestination(l, f, "")
	}
	for _, name := range envconfig.Read[httpVars](l.Loader, "APP_HTTP_").Services {
		if !isFree(name) {
			l.Fail("APP_HTTP_SERVICES", "lists %q, a name that is taken", name)
			continue
		}
		c.loadDestination(l, httpservice.Destination(name), envconfig.On)
	}
	for _, f := range all.Destinations() {
		switch {
		case !isFree(f.Name): // The program had that name first.
		case f.OptIn && !l.optsIn(f, c.Runner.Mode):
			c.Destinations = append(c.Destinations, f)
		default:
			c.loadDestination(l, f, "")
		}
	}
}

// loadDestination reads a destination's variables. enabled applies if its own variable is unset.
func (c *Config) loadDestination(l *loader, f destination.Factory, enabled envconfig.Toggle) {
	c.loadVendor(l, vendor{f.Name, func(l vendorLoader, c *Config) {
		l.enabled = cmp.Or(l.enabled, enabled)
		loaded := l.Read(settings.Of(&f).Type(), l.prefix)
		if l.isOn(loaded.Type()) {
			if field := loaded.FieldByName("Enabled"); field.Kind() == reflect.Bool {
				field.SetBool(true)
			}
			settings.Set(&f, loaded)
		}
		c.Destinations = append(c.Destinations, f)
	}})
}

// optsIn reports whether the variables under a destination's name are meant for it.
func (l *loader) optsIn(f destination.Factory, mode runner.Mode) bool {
	enabled := l.Enabled(f.Name)
	set := l.Credentials(settings.Of(&f).Type(), envname.Prefix(f.Name))
	if state := set.State(enabled == envconfig.On, mode == runner.ModeQueue); enabled != envconfig.Off && (state == credentials.Partial || state == credentials.Absent) {
		l.Warn(set.Missing[0], "is not set, so the destination %s is off", f.Name)
		return false
	}
	return l.inWorker || enabled == envconfig.On
}
