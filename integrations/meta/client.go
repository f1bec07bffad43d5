// Package meta reports events to Meta's Conversions API, in batches of up to
// 1,000. Personal data is normalised and hashed before it is queued.
//
// The client follows Meta's documents and SDKs. It has never been run against
// the live service.
//
// Package [github.com/postlude-dev/postlude/integrations] states what all the
// clients have in common.
package meta

import (
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

const (
	maxBatchSize = 1000
	concurrency  = 8
)

// Client reports events to one pixel. It is safe for concurrent use.
type Client struct {
	policy  event.Policy
	lane    *runner.Lane[payload] // nil if the client is off
	sender  sender
	journal *journal.Journal
	pixels  pixelIDs
}

// New registers the service "meta" with r and returns its client, which is off
// without credentials or [Config.Enabled]. It makes no call. policy says how a
// visitor and their consent are read. Half a set of credentials is an error.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{policy: policy}
	if r != nil { // A client that is off needs none.
		c.journal = journal.Of(r)
	}
	err := destination.Register(r, &c.lane, destination.Setup[payload]{
		Enabled: cfg.Enabled,
		Credentials: []destination.Credential{
			{Name: "PixelID", Value: cfg.PixelID},
			{Name: "AccessToken", Value: cfg.AccessToken},
		},
		Configure: func() error { return c.sender.configure(cfg) },
		Service: runner.Service[payload]{
			Name: Service, Send: c.sender.send, Check: checkAge, About: about, Aliases: c.aliases,
			BatchSize: maxBatchSize, MaxBatchSize: maxBatchSize, Concurrency: concurrency,
			Account: cfg.PixelID, Credentials: "APP_META_ACCESS_TOKEN or APP_META_PIXEL_ID",
		},
	})
	if err != nil {
		return nil, fmt.Errorf("meta: %w", err)
	}
	if c.Enabled() {
		_, _ = vendorkit.NumberingPlans(), knownDigests() // loaded now, rather than in some handler
	}
	return c, nil
}

// SetCredentials makes later calls use the AccessToken and AppSecret of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	if err := (destination.Credential{Name: "AccessToken", Value: cfg.AccessToken}).Check(); err != nil {
		return fmt.Errorf("meta: %w", err)
	}
	c.sender.setToken(cfg)
	return nil
}

// Verify tries the token and the pixel with a request that has no events. Meta refuses
// that for its credentials first, and only then for being empty.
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

// ReportEvent defers e, with Meta's full fields. The error names what is wrong with
// e, or says why the runner did not take it.
//
// An event is skipped, and counted by reason, if it comes from a crawler, has
// no marketing consent, or lacks the URL, user agent or user data that Meta
// demands.
func (c *Client) ReportEvent(ctx context.Context, e Event, opts ...runner.Option) error {
	if c.lane == nil {
		return nil
	}
	if err := e.validate(); err != nil {
		return fmt.Errorf("meta: %w", err)
	}
	// The request describes the person only if the event happened in it.
	request := reqctx.From(ctx)
	if e.actionSource() != SourceWebsite {
		request = nil
	}
	prepared, err := c.policy.Prepare(e.neutral(), request)
	if err != nil {
		return fmt.Errorf("meta: %w", err)
	}
	if !destination.Admit(c.lane, prepared, destination.Marketing) {
		return nil
	}
	return c.report(ctx, &e, prepared, opts)
}

// report defers e. Its id, time, page and browser are taken from prepared.
func (c *Client) report(ctx context.Context, e *Event, prepared *event.Prepared, opts []runner.Option) error {
	s := newServerEvent(e, prepared, c.policy.DefaultCountry)
	// It has no Dedupe, because Meta removes repeats itself.
	task := event.Prepared{Event: event.Event{Type: prepared.Type, ID: prepared.ID, Order: prepared.Order}, OwnID: prepared.OwnID}
	if e.Name == Purchase { // also without an order id
		task.Type = event.Purchase
	}
	reason := s.lacks()
	if prepared.UnknownCurrency && s.Data.Currency != "" {
		reason = skipUnknownCurrency
	}
	if reason != "" {
		destination.Skip(c.lane, prepared, reason)
		return nil
	}
	for _, cookie := range [...]struct{ name, sent string }{{cookieFBP, s.User.FBP}, {cookieFBC, s.User.FBC}} {
		if cookie.sent == "" && prepared.Visitor.Cookies[cookie.name] != "" {
			destination.NoteChanges(c.lane, prepared, vendorkit.UnusableCookie(cookie.name))
		}
	}
	encoded, err := serverEvents.Marshal(s)
	if err != nil {
		return fmt.Errorf("meta: %w", err)
	}
	if err = c.lane.Defer(ctx, encoded, destination.Options(&task, opts)...); err == nil && e.Name == Purchase {
		c.journal.CountPurchase(Service, len(s.User.Emails) > 0, len(s.User.Phones) > 0, s.User.FBC != "" || s.User.WhatsAppClickID != "")
	}
	return err
}
