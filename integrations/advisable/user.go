package advisable

import (
	"context"
	"errors"
	"slices"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

var errNoUserID = errors.New("advisable: user: field ID is required")

// User is a shopper as Advisable AI knows them.
type User struct {
	// ID is the shop's own id, the vendor's external_id. It is required.
	ID   string
	Name string
}

type user struct {
	ID   string `json:"external_id"`
	Name string `json:"name,omitzero"`
}

// CreateUser defers creating u. A user who exists already is no failure. A
// crawler's request causes no call.
func (c *Client) CreateUser(ctx context.Context, u User, opts ...runner.Option) error {
	return c.reportUser(ctx, u, task{Create: new(user(u))}, opts)
}

// UpdateUser defers updating u, and supersedes the earlier updates of u that
// still wait. A crawler's request causes no call.
func (c *Client) UpdateUser(ctx context.Context, u User, opts ...runner.Option) error {
	return c.reportUser(ctx, u, task{Update: new(user(u))}, slices.Concat(opts, []runner.Option{runner.Key("user " + u.ID)}))
}

func (c *Client) reportUser(ctx context.Context, u User, t task, opts []runner.Option) error {
	switch {
	case !c.Enabled():
		return nil
	case u.ID == "":
		return errNoUserID
	case vendorkit.SkipIfCrawler(ctx, c.lane):
		return nil
	}
	return c.lane.Defer(ctx, t, opts...)
}
