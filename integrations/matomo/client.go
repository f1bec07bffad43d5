// Package matomo reports page views, events, searches, goals and ecommerce to
// Matomo's HTTP Tracking API, in bulk. Each entry keeps its own time, address,
// user agent and language, however late it is sent.
//
// Package [github.com/postlude-dev/postlude/integrations] states what all the
// clients have in common.
package matomo

import (
	"context"
	"errors"
	"fmt"
	"net/url"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

const (
	batchSize    = 100
	maxBatchSize = 1000
	// concurrency is 1 because parallel batches can deadlock in Matomo's database.
	concurrency = 1
)

// Client reports to one site of a Matomo server. It is safe for concurrent use.
//
// Each report defers one entry. Its error names what is wrong with the value,
// or says why the runner did not take it. A crawler's entry, or one without
// analytics consent, is skipped and counted.
type Client struct {
	policy   event.Policy
	lane     *runner.Lane[entry] // nil if the client is off
	sender   sender
	currency string
}

// New registers the service "matomo" with r and returns its client, which is off
// without credentials or [Config.Enabled]. It makes no call. policy says how a
// visitor and their consent are read. Half a set of credentials is an error.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{policy: policy, currency: cfg.Currency}
	credentials := []destination.Credential{{Name: "URL", Value: cfg.URL}, {Name: "SiteID", Value: cfg.SiteID}}
	if cfg.TokenAuth != "" {
		credentials = append(credentials, destination.Credential{Name: "TokenAuth", Value: cfg.TokenAuth})
	}
	err := destination.Register(r, &c.lane, destination.Setup[entry]{
		Enabled:     cfg.Enabled,
		Credentials: credentials,
		Configure:   func() error { return c.sender.configure(cfg) },
		Service: runner.Service[entry]{
			Name: Service, Send: c.send, Check: c.sender.checkAge,
			BatchSize: batchSize, MaxBatchSize: maxBatchSize, Concurrency: concurrency,
			Account: account(cfg.URL, cfg.SiteID), Credentials: "APP_MATOMO_TOKEN_AUTH or APP_MATOMO_SITE_ID",
			Ordered: true, OrderKey: entry.orderKey, About: entry.about, Aliases: aliases,
		},
	})
	if err != nil {
		return nil, fmt.Errorf("matomo: %w", err)
	}
	return c, nil
}

// SetCredentials makes later calls use the TokenAuth of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	if err := (destination.Credential{Name: "TokenAuth", Value: cfg.TokenAuth}).Check(); err != nil {
		return fmt.Errorf("matomo: %w", err)
	}
	c.sender.setToken(cfg.TokenAuth)
	return nil
}

// Verify tries the site and the token with a ping, of which Matomo stores nothing.
func (c *Client) Verify(ctx context.Context) error {
	if c.sender.http == nil {
		return errors.ErrUnsupported
	}
	return c.sender.verify(ctx)
}

// Enabled reports whether the client is on. One that is off does nothing: its
// reports return nil.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections. Shut the runner down first.
func (c *Client) Close() { c.sender.http.Close() }

// ReportPageView defers a page view.
func (c *Client) ReportPageView(ctx context.Context, v Visit, opts ...runner.Option) error {
	return c.report(ctx, &v, event.Event{Type: event.PageView}, pageView{}, opts)
}

// ReportEvent defers an event.
func (c *Client) ReportEvent(ctx context.Context, e Event, opts ...runner.Option) error {
	return c.report(ctx, &e.Visit, event.Event{Type: event.ViewItem}, e, opts)
}

// ReportSearch defers a site search.
func (c *Client) ReportSearch(ctx context.Context, s Search, opts ...runner.Option) error {
	return c.report(ctx, &s.Visit, event.Event{Type: event.Search}, s, opts)
}

// ReportGoal defers the conversion of a goal.
func (c *Client) ReportGoal(ctx context.Context, g Goal, opts ...runner.Option) error {
	return c.report(ctx, &g.Visit, event.Event{Type: event.GenerateLead}, g, opts)
}

// ReportProductView defers a page view that shows a product or a category.
func (c *Client) ReportProductView(ctx context.Context, p ProductView, opts ...runner.Option) error {
	return c.report(ctx, &p.Visit, event.Event{Type: event.ViewItem}, p, opts)
}

// ReportCart defers a cart update, which replaces the visit's cart.
func (c *Client) ReportCart(ctx context.Context, cart Cart, opts ...runner.Option) error {
	return c.report(ctx, &cart.Visit, event.Event{Type: event.AddToCart, Cart: cart.Items}, cart, opts)
}

// ReportOrder defers an order. Matomo keeps only the first with each id.
func (c *Client) ReportOrder(ctx context.Context, o Order, opts ...runner.Option) error {
	// Matomo has no currency; XXX is the ISO code for none.
	return c.report(ctx, &o.Visit, event.Event{Type: event.Purchase, Currency: "XXX", Items: o.Items, Order: event.Order{
		ID: o.ID, Total: o.Total, Tax: o.Tax, Shipping: o.Shipping, Discount: o.Discount,
	}}, o, opts)
}

// report defers a typed report. The nearest shop event, like, has the visit
// completed and the money checked by the same rules as in Track, and gives the
// task its priority and id.
func (c *Client) report(ctx context.Context, v *Visit, like event.Event, a action, opts []runner.Option) error {
	if c.lane == nil {
		return nil
	}
	if err := v.validate(); err != nil {
		return fmt.Errorf("matomo: %w", err)
	}
	like.Time, like.Page, like.Visitor, like.Consent = v.Time, v.Page, v.Visitor, v.Consent
	prepared, err := c.policy.Prepare(like, reqctx.From(ctx))
	if err != nil {
		return fmt.Errorf("matomo: %w", err)
	}
	e, err := newEntry(prepared, v, a)
	if err != nil {
		return fmt.Errorf("matomo: %w", err)
	}
	if !destination.Admit(c.lane, prepared, destination.Analytics) {
		return nil
	}
	c.countCookies(prepared)
	return c.lane.Defer(ctx, e, destination.Options(prepared, opts)...)
}

// account names the site, whose id is unique only on one server. It leaves the scheme
// and the port out, which may change while the site stays.
func account(address, id string) string {
	if u, err := url.Parse(address); err == nil {
		return u.Hostname() + "/" + id
	}
	return id
}
