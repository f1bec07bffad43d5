// Package manago reports contacts and events to Manago (SALESmanago), and looks
// up contacts and recommendations, through its API v2.
//
// The client follows the vendor's documents and libraries. It has never been
// run against the live service.
package manago

import (
	"cmp"
	"errors"
	"fmt"
	"time"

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

// New registers the service "manago" with r and returns its client. It makes no
// call. Without credentials and [Config.Enabled] the client is off: its reports
// do nothing and return nil, and its lookups are empty. Half a set of
// credentials is an error.
func New(r *runner.Runner, cfg Config) (*Client, error) {
	c := &Client{
		policy:   cfg.Policy,
		shopName: cmp.Or(cfg.ShopName, cfg.Location),
		receipts: receipts{callback: cfg.OnReceipt, slots: make(chan struct{}, maxReceiptCalls)},
	}
	if err := c.register(r, cfg); err != nil {
		return nil, fmt.Errorf("manago: %w", err)
	}
	return c, nil
}

func (c *Client) register(r *runner.Runner, cfg Config) error {
	access, err := vendorkit.Resolve(r, cfg.Enabled,
		vendorkit.Credential{Name: "URL", Value: cfg.URL},
		vendorkit.Credential{Name: "ClientID", Value: cfg.ClientID},
		vendorkit.Credential{Name: "APISecret", Value: cfg.APISecret},
		vendorkit.Credential{Name: "Owner", Value: cfg.Owner})
	if err != nil || access == vendorkit.Off {
		return err
	}
	if cfg.LookupTimeout < 0 {
		return errors.New("LookupTimeout must not be negative")
	}
	if access == vendorkit.Full {
		if err := c.api.configure(cfg); err != nil {
			return err
		}
	}
	c.lane, err = runner.Register(r, runner.Service[task]{
		Name:         Service,
		Send:         c.send,
		Check:        task.check,
		BatchSize:    batchSize,
		MaxBatchSize: maxBatchSize,
		Concurrency:  concurrency,
	})
	if err != nil {
		return err
	}
	c.lookups = lookup.New(lookup.Config{
		Name: "manago", Do: c.lane.Do, HTTP: c.api.http, Timeout: cmp.Or(cfg.LookupTimeout, lookupTimeout),
	})
	return nil
}

// Enabled reports whether the client is on.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections. Shut the runner down first.
func (c *Client) Close() { c.api.http.Close() }
