package postlude

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/runner"
)

// A client is what every vendor's package offers.
type client interface {
	Enabled() bool
	Track(context.Context, *event.Prepared, ...runner.Option) error
	Close()
}

type vendor struct {
	client
	service string
	types   []event.Type // nil: the client chooses
}

func (a *App) addVendors(cfg config.Config) error {
	return errors.Join(
		addVendor(a, &a.Meta, meta.Service, meta.New, cfg.Meta),
		addVendor(a, &a.Matomo, matomo.Service, matomo.New, cfg.Matomo),
		addVendor(a, &a.Manago, manago.Service, manago.New, cfg.Manago),
		addVendor(a, &a.ProjectAgora, projectagora.Service, projectagora.New, cfg.ProjectAgora),
		addVendor(a, &a.Advisable, advisable.Service, advisable.New, cfg.Advisable),
	)
}

func addVendor[Client client, Config any](
	a *App, field *Client, service string, build func(*runner.Runner, event.Policy, Config) (Client, error), cfg Config,
) error {
	policy := a.policy
	policy.Types = slices.Clone(a.opened.cfg.Events[service])
	c, err := build(a.Runner, policy, cfg)
	if err != nil {
		// The client names a field, which is a variable's name in Go's case.
		return fmt.Errorf("check APP_%s_*: %w", strings.ToUpper(service), err)
	}
	*field = c
	a.opened.onClose(func() error { c.Close(); return nil })
	if c.Enabled() {
		a.vendors = append(a.vendors, vendor{c, service, policy.Types})
	}
	return nil
}
