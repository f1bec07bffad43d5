package advisable

import (
	"context"
	"errors"
	"slices"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

var errNoUserID = errors.New("advisable: user: field ID is required")

// User is a shopper as Advisable AI knows them.
type User struct {
	// ID is the shop's own id, the vendor's external_id. It is required.
	ID   string
	Name string
	// Consent is read as in a tracked event: this vendor needs marketing.
	Consent event.Consent
}

type user struct {
	ID   string `json:"external_id"`
	Name string `json:"name,omitzero"`
}

// CreateUser defers creating u. A user who exists already is no failure.
func (c *Client) CreateUser(ctx context.Context, u User, opts ...runner.Option) error {
	return c.reportUser(ctx, u, task{Create: &user{u.ID, u.Name}}, opts)
}

// UpdateUser defers updating u, and supersedes the earlier updates of u that
// still wait.
func (c *Client) UpdateUser(ctx context.Context, u User, opts ...runner.Option) error {
	return c.reportUser(ctx, u, task{Update: &user{u.ID, u.Name}}, slices.Concat(opts, []runner.Option{runner.Key("user " + u.ID)}))
}

func (c *Client) reportUser(ctx context.Context, u User, t task, opts []runner.Option) error {
	switch {
	case !c.Enabled():
		return nil
	case u.ID == "":
		return errNoUserID
	case !vendorkit.AdmitReport(ctx, c.lane, c.policy, vendorkit.Report{Consent: u.Consent}):
		return nil
	}
	return c.lane.Defer(ctx, t, opts...)
}
