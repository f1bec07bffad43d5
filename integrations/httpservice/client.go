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
	"github.com/postlude-dev/postlude/internal/endpoint"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/runner"
)

// Destination returns the factory of the service with that name.
func Destination(name string) destination.Factory {
	return destination.Define(name, func(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
		return New(r, name, policy, cfg)
	})
}

// Client defers calls to one service. It is safe for concurrent use.
type Client struct {
	name  string
	lane  *runner.Lane[Call] // nil if the client is off
	types []event.Type
	options

	http    *destination.HTTPClient
	url     *url.URL
	secrets atomic.Pointer[secrets]
}

const minSecretBytes = 6

type secrets struct {
	header http.Header
	keys   [][]byte
}

// New registers the service with r and returns its client. It makes no call.
func New(r *runner.Runner, name string, policy event.Policy, cfg Config) (*Client, error) {
	options, err := cfg.options()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	c := &Client{name: name, types: policy.Types, options: options}
	err = destination.Register(r, &c.lane, destination.Setup[Call]{
		Enabled: cfg.Enabled, Public: true,
		Credentials: []destination.Credential{{Name: "URL", Value: string(cfg.URL)}},
		Configure:   func() error { return c.configure(cfg) },
		Service: runner.Service[Call]{
			Name: name, Send: c.send, Check: c.Check, About: Call.about, MaxBatchSize: 1, MaxConcurrency: 64, Account: endpoint.Account(string(cfg.URL)),
			Credentials: envname.Prefix(name) + "AUTHORIZATION, its headers or its signing secret",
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

// SetCredentials makes later calls use the Authorization, Headers and SigningSecret of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	keys, err := signingKeys(cfg.SigningSecret)
	if err != nil {
		return err
	}
	header, err := cfg.header()
	if err != nil || c.http == nil {
		return err
	}
	hidden := []string{cfg.Authorization, c.url.RawQuery}
	for _, values := range header {
		// A value as short as "1" is no secret, and would be cut out of every address and number.
		hidden = append(hidden, slices.DeleteFunc(slices.Clone(values), func(v string) bool { return len(v) < minSecretBytes })...)
	}
	c.http.SetSecrets(hidden...)
	c.secrets.Store(&secrets{header, keys})
	return nil
}

// Name returns the service's name.
func (c *Client) Name() string { return c.name }

// Enabled reports whether the client is on.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.Close() }

// Check is [Call.Check], and also returns an error if the body does not fit the service's format.
func (c *Client) Check(call Call) error {
	if err := call.Check(); err != nil {
		return err
	}
	_, err := c.encode(call)
	return err
}

// Defer defers a call. A client that is off does nothing.
func (c *Client) Defer(ctx context.Context, call Call, opts ...runner.Option) error {
	if err := c.Check(call); err != nil || c.lane == nil {
		return err
	}
	return c.lane.Defer(ctx, call, opts...)
}

// Track defers a POST of e, if [event.Policy.Types] lists its type and the shopper
// has given the [Config.Consent].
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if c.lane == nil || !slices.Contains(c.types, e.Type) || !destination.Admit(c.lane, e, c.purpose) {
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
