// Package httpservice defers calls to any HTTP endpoint. The variable APP_HTTP_SERVICES
// makes such services; docs/http-services.md describes them.
package httpservice

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

// Destination returns the factory of the service with that name.
func Destination(name string) destination.Factory {
	return destination.Define(name, func(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
		return New(r, name, policy, cfg)
	})
}

// Config configures a [Client]. The zero value gives a client that is off.
type Config struct {
	// Enabled turns the client on without a URL, in queue mode.
	Enabled bool
	// URL is the endpoint. A call's path goes beneath it.
	URL URL `env:"URL" required:"true"`
	// Authorization is the value of the header of that name.
	Authorization string `env:"AUTHORIZATION" secret:"true"`
	// SigningSecret holds Standard Webhooks secrets, with spaces or commas between them. Each signs every call.
	SigningSecret string `env:"SIGNING_SECRET" secret:"true"`
}

// URL is an address whose query may be a secret.
type URL string

// String returns the address without its query and credentials.
func (u URL) String() string {
	parsed, err := url.Parse(string(u))
	if err != nil {
		return "(not a URL)"
	}
	parsed.User, parsed.RawQuery = nil, ""
	return parsed.String()
}

// Client defers calls to one service. It is safe for concurrent use.
type Client struct {
	name  string
	lane  *runner.Lane[Call] // nil if the client is off
	types []event.Type

	http    *destination.HTTPClient
	url     *url.URL
	secrets atomic.Pointer[secrets]
}

type secrets struct {
	authorization string
	keys          [][]byte
}

// New registers the service with r and returns its client. It makes no call.
func New(r *runner.Runner, name string, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{name: name, types: policy.Types}
	err := destination.Register(r, &c.lane, destination.Setup[Call]{
		Enabled: cfg.Enabled, Public: true,
		Credentials: []destination.Credential{{Name: "URL", Value: string(cfg.URL)}},
		Configure:   func() error { return c.configure(cfg) },
		Service: runner.Service[Call]{
			Name: name, Send: c.send, Check: Call.Check, MaxBatchSize: 1,
			Credentials: "APP_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_")) + "_AUTHORIZATION or its signing secret",
		},
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return c, nil
}

func (c *Client) configure(cfg Config) (err error) {
	address, _, _ := strings.Cut(string(cfg.URL), "?")
	if _, err = destination.BaseURL(address); err != nil {
		return fmt.Errorf("URL %w", err)
	}
	if c.url, err = url.Parse(string(cfg.URL)); err != nil {
		return errors.New("URL has a query that cannot be read")
	}
	c.http = destination.NewHTTPClient(nil)
	return c.SetCredentials(cfg)
}

// SetCredentials makes later calls use the Authorization and SigningSecret of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	keys, err := signingKeys(cfg.SigningSecret)
	if err != nil || c.http == nil {
		return err
	}
	c.http.SetSecrets(cfg.Authorization, c.url.RawQuery)
	c.secrets.Store(&secrets{cfg.Authorization, keys})
	return nil
}

// Name returns the service's name.
func (c *Client) Name() string { return c.name }

// Enabled reports whether the client is on.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.Close() }

// Defer defers a call. A client that is off does nothing.
func (c *Client) Defer(ctx context.Context, call Call, opts ...runner.Option) error {
	if err := call.Check(); err != nil || c.lane == nil {
		return err
	}
	return c.lane.Defer(ctx, call, opts...)
}

// Track defers a POST of e, if [event.Policy.Types] lists its type and the shopper
// consents to marketing.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if c.lane == nil || !slices.Contains(c.types, e.Type) || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	body, err := json.Marshal(struct {
		Type      event.Type   `json:"type"`
		Timestamp time.Time    `json:"timestamp"`
		Data      *event.Event `json:"data"`
	}{e.Type, e.Time, &e.Event})
	if err != nil {
		return fmt.Errorf("%s: %w", c.name, err)
	}
	return c.lane.Defer(ctx, Call{Body: body}, destination.Options(e, opts)...)
}

func (c *Client) send(ctx context.Context, batch []Call) error {
	call, id := batch[0], messageID(runner.IDs(ctx)[0])
	header, secrets := http.Header{"Idempotency-Key": {id}}, c.secrets.Load()
	if secrets.authorization != "" {
		header.Set("Authorization", secrets.authorization)
	}
	sign(header, secrets.keys, id, time.Now(), call.Body)
	response, err := c.http.Do(ctx, destination.Request{Method: call.Method, URL: call.address(*c.url), Header: header, Body: call.Body})
	if err != nil {
		return err
	}
	// A receiver with the wrong secret may answer any 4xx, so none ends the task at once.
	return response.ForeignErr("")
}
