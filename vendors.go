package postlude

import (
	"errors"
	"fmt"
	"slices"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/httpservice"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/runner"
)

type vendor struct {
	destination.Client
	service string
	types   []event.Type // nil: the client chooses
}

func (a *App) addVendors(cfg config.Config) error {
	for _, f := range cfg.Destinations {
		if f.Enabled() {
			a.policy.Cookies = slices.Concat(a.policy.Cookies, f.Cookies)
		}
	}
	err := errors.Join(
		addVendor(a, &a.Meta, meta.Service, meta.New, cfg.Meta),
		addVendor(a, &a.Matomo, matomo.Service, matomo.New, cfg.Matomo),
		addVendor(a, &a.Manago, manago.Service, manago.New, cfg.Manago),
		addVendor(a, &a.ProjectAgora, projectagora.Service, projectagora.New, cfg.ProjectAgora),
		addVendor(a, &a.Advisable, advisable.Service, advisable.New, cfg.Advisable),
	)
	a.clients = make([]destination.Client, len(cfg.Destinations))
	for i, f := range cfg.Destinations {
		build := func(r *runner.Runner, policy event.Policy, f destination.Factory) (destination.Client, error) {
			return f.New(r, policy)
		}
		err = errors.Join(err, addVendor(a, &a.clients[i], f.Name, build, f))
	}
	return err
}

// Client returns the client of a destination that is no field of [App], such as
// Client[*ga4.Client](app). It returns the zero C if the app has none of that type.
func Client[C destination.Client](a *App) (none C) {
	for _, c := range a.clients {
		if c, ok := c.(C); ok {
			return c
		}
	}
	return none
}

// HTTPService returns the service of that name in APP_HTTP_SERVICES, or nil.
func (a *App) HTTPService(name string) *httpservice.Client {
	for _, c := range a.clients {
		if c, ok := c.(*httpservice.Client); ok && c.Name() == name {
			return c
		}
	}
	return nil
}

func addVendor[C destination.Client, Config any](
	a *App, field *C, service string, build func(*runner.Runner, event.Policy, Config) (C, error), cfg Config,
) error {
	policy := a.policy
	policy.Types = slices.Clone(a.cfg.Events[service])
	c, err := build(a.Runner, policy, cfg)
	if err != nil {
		// The client names a field, which is a variable's name in Go's case.
		return fmt.Errorf("check %s*: %w", envname.Prefix(service), err)
	}
	*field = c
	a.core.OnClose(func() error { c.Close(); return nil })
	if c.Enabled() {
		a.vendors = append(a.vendors, vendor{c, service, policy.Types})
	}
	return nil
}
