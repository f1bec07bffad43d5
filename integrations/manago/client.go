// Package manago reports contacts and events to Manago (SALESmanago), and looks
// up contacts and recommendations, through its API v2.
//
// The client follows the vendor's documents and libraries. It has never been
// run against the live service.
//
// Package [github.com/postlude-dev/postlude/integrations] states what all the
// clients have in common.
package manago

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// batchSize is what the vendor's own plug-in sends.
	batchSize     = 400
	maxBatchSize  = 1000
	concurrency   = 8
	lookupTimeout = time.Second
)

// Client calls one Manago account. It is safe for concurrent use.
type Client struct {
	policy   event.Policy
	lane     *runner.Lane[task] // nil if the client is off
	lookups  *lookup.Caller
	api      api
	shopName string
	receipts receipts
}

// New registers the service "manago" with r and returns its client, which is off
// without credentials or [Config.Enabled]. It makes no call. policy says how a
// visitor and their consent are read. Half a set of credentials is an error.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{
		policy:   policy,
		api:      api{http: destination.NewHTTPClient(cfg.Transport)},
		shopName: cmp.Or(cfg.ShopName, cfg.Location),
		receipts: receipts{callback: cfg.OnReceipt, slots: make(chan struct{}, maxReceiptCalls)},
	}
	var err error
	c.lookups, err = lookup.Register(r, &c.lane, destination.Setup[task]{
		Enabled: cfg.Enabled,
		Credentials: []destination.Credential{
			{Name: "URL", Value: cfg.URL},
			{Name: "ClientID", Value: cfg.ClientID},
			{Name: "APISecret", Value: cfg.APISecret},
			{Name: "Owner", Value: cfg.Owner},
		},
		Configure: func() error { return c.api.configure(cfg) },
		Service: runner.Service[task]{
			Name: Service, Send: c.send, Check: task.check, About: task.about,
			BatchSize: batchSize, MaxBatchSize: maxBatchSize, Concurrency: concurrency,
			Account: cfg.ClientID, Credentials: "APP_MANAGO_CLIENT_ID or APP_MANAGO_API_SECRET",
		},
	}, lookup.Config{Name: "manago", HTTP: c.api.http, Timeout: cmp.Or(cfg.LookupTimeout, lookupTimeout)})
	if err != nil {
		return nil, fmt.Errorf("manago: %w", err)
	}
	if c.Enabled() {
		vendorkit.NumberingPlans() // loaded now, rather than in some handler
	}
	return c, nil
}

// SetCredentials makes later calls use the APISecret and APIKey of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	if err := (destination.Credential{Name: "APISecret", Value: cfg.APISecret}).Check(); err != nil {
		return fmt.Errorf("manago: %w", err)
	}
	c.api.sign(cfg)
	return nil
}

// Verify tries the credentials by asking whether the owner is a contact.
func (c *Client) Verify(ctx context.Context) error {
	if c.api.base == "" {
		return errors.ErrUnsupported
	}
	resp, err := c.api.http.Do(ctx, c.api.hasContact(c.api.owner))
	if err != nil {
		return err
	}
	return verdict(resp, true)
}

// Enabled reports whether the client is on. One that is off does nothing: its
// reports return nil, and its lookups are skipped.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections. Shut the runner down first.
func (c *Client) Close() { c.api.http.Close() }
