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
	*n = items(bytes.ToLower(text))
	if len(*n) > maxHTTPServices || slices.ContainsFunc(*n, func(name string) bool { return !serviceName.MatchString(name) }) {
		return fmt.Errorf("must list up to %d names, each of up to 40 letters, digits, _ and -, with a letter first", maxHTTPServices)
	}
	return nil
}

func (n serviceNames) String() string { return strings.Join(n, ",") }

// reservedNames would share their variables with Postlude itself, or their name with one of its services.
var reservedNames = []string{"CB", "DEFAULT", "DEFERRED_TASK", "TRACK", "WORKER", "LOG", "HTTP", "OUTBOX", "FUNCTIONS"}

func (c *Config) loadDestinations(l *loader, s *services) {
	isFree := func(name string) bool {
		_, taken := s.named[capitals(name)]
		return !taken && !slices.Contains(reservedNames, capitals(name)) && !strings.HasPrefix(capitals(name), "CB_")
	}
	for _, f := range l.destinations {
		if !isFree(f.Name) {
			l.fail(appPrefix+capitals(f.Name)+"_*", "cannot configure the destination %q, because its name is taken", f.Name)
			continue
		}
		c.loadDestination(l, s, f, "")
	}
	for _, name := range read[httpVars](l, "APP_HTTP_").Services {
		if !isFree(name) {
			l.fail("APP_HTTP_SERVICES", "lists %q, a name that is taken", name)
			continue
		}
		c.loadDestination(l, s, httpservice.Destination(name), on)
	}
	for _, f := range all.Destinations() {
		switch {
		case !isFree(f.Name): // The program had that name first.
		case f.OptIn && !l.optsIn(f, c.Runner.Mode):
			c.Destinations = append(c.Destinations, f)
		default:
			c.loadDestination(l, s, f, "")
		}
	}
}

// loadDestination reads a destination's variables. enabled applies if its own variable is unset.
func (c *Config) loadDestination(l *loader, s *services, f destination.Factory, enabled toggle) {
	c.loadVendor(l, s, vendor{f.Name, func(l vendorLoader, c *Config) {
		l.enabled = cmp.Or(l.enabled, enabled)
		loaded := l.read(settings.Of(&f).Type(), l.prefix)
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
	prefix := appPrefix + capitals(f.Name) + "_"
	enabled := read[laneVars](&loader{vars: l.vars}, prefix).Enabled
	set := l.credentials(settings.Of(&f).Type(), prefix)
	if state := set.State(enabled == on, mode == runner.ModeQueue); enabled != off && (state == credentials.Partial || state == credentials.Absent) {
		l.warn(set.Missing[0], "is not set, so the destination %s is off", f.Name)
		return false
	}
	return l.inWorker || enabled == on
}
