// Package acme reports purchases to Acme, an invented vendor.
package acme

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

// Service is the name of the client's lane and breaker, and of its variables.
const Service = "acme"

// Destination returns the client's factory, which asks for Acme's cookie.
func Destination() destination.Factory { return destination.Define(Service, New, "acme_id") }

// Config configures a [Client]. The zero value gives a client that is off.
type Config struct {
	// Enabled turns the client on without credentials, in queue mode.
	Enabled bool
	URL     string `env:"URL" required:"true"`
	APIKey  string `env:"API_KEY" required:"true" secret:"true"`
}

// Client reports to Acme. It is safe for concurrent use.
type Client struct {
	lane   *runner.Lane[order] // nil if the client is off
	http   *destination.HTTPClient
	base   string
	header http.Header
}

// order is a task's payload, and so a stored format. It holds no credential.
type order struct {
	ID      string  `json:"id"`
	Total   float64 `json:"total"`
	Browser string  `json:"browser,omitzero"`
}

// New registers the service with r and returns its client. It makes no call.
func New(r *runner.Runner, _ event.Policy, cfg Config) (*Client, error) {
	c := new(Client)
	err := destination.Register(r, &c.lane, destination.Setup[order]{
		Enabled:     cfg.Enabled,
		Credentials: []destination.Credential{{Name: "URL", Value: cfg.URL}, {Name: "APIKey", Value: cfg.APIKey}},
		Configure:   func() error { return c.configure(cfg) },
		Service:     runner.Service[order]{Name: Service, Send: c.send, BatchSize: 100},
	})
	if err != nil {
		return nil, fmt.Errorf("acme: %w", err)
	}
	return c, nil
}

func (c *Client) configure(cfg Config) (err error) {
	if c.base, err = destination.BaseURL(cfg.URL); err != nil {
		return fmt.Errorf("URL %w", err)
	}
	c.header = http.Header{"Authorization": {"Bearer " + cfg.APIKey}}
	c.http = destination.NewHTTPClient(nil, cfg.APIKey) // which keeps the key out of errors
	return nil
}

// Enabled reports whether the client is on.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.Close() }

// Track defers the order for a purchase. Other types do nothing.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if !c.Enabled() || e.Type != event.Purchase || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	return c.lane.Defer(ctx, order{e.Order.ID, e.Order.Total, e.Visitor.Cookies["acme_id"]}, destination.Options(e, opts)...)
}

func (c *Client) send(ctx context.Context, batch []order) error {
	body, err := json.Marshal(batch)
	if err != nil {
		return runner.Rejected(err)
	}
	resp, err := c.http.Do(ctx, destination.Request{URL: c.base + "/orders", Header: c.header, Body: body})
	if err != nil {
		return err
	}
	return resp.Err("") // delivered, failed, unsure, throttled or rejected, by the status
}
