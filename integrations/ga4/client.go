// Package ga4 reports events to a web stream of Google Analytics 4, through the
// Measurement Protocol. It has not been tried against the live service.
package ga4

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

// Service is the name of the client's lane and breaker.
const Service = "ga4"

// maxAge is a little under the 72 hours past which Google silently moves an event's time.
const maxAge = 71 * time.Hour

// Destination returns the client's factory.
func Destination() destination.Factory {
	f := destination.Define(Service, New, "_ga", "_ga_*")
	f.OptIn = true
	return f
}

// Config configures a [Client]. The zero value gives a client that is off.
type Config struct {
	// Enabled turns the client on without credentials, in queue mode.
	Enabled bool
	// MeasurementID, such as G-ABC123, and APISecret are the credentials.
	MeasurementID string `env:"MEASUREMENT_ID" required:"true"`
	APISecret     string `env:"API_SECRET" required:"true" secret:"true"`
	// URL defaults to https://www.google-analytics.com.
	URL string `env:"URL" unset:"https://www.google-analytics.com"`
}

// Client reports to GA4. It is safe for concurrent use.
type Client struct {
	lane          *runner.Lane[hit] // nil if the client is off
	policy        event.Policy
	sessionCookie string // empty in a process without credentials
	http          *destination.HTTPClient
	endpoint      string // lacks only the secret
	secret        atomic.Pointer[string]
}

// New registers the service with r and returns its client. It makes no call.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{policy: policy}
	err := destination.Register(r, &c.lane, destination.Setup[hit]{
		Enabled:     cfg.Enabled,
		Credentials: []destination.Credential{{Name: "MeasurementID", Value: cfg.MeasurementID}, {Name: "APISecret", Value: cfg.APISecret}},
		Configure:   func() error { return c.configure(cfg) },
		Service: runner.Service[hit]{
			Name: Service, Send: c.send, Check: hit.checkAge, MaxBatchSize: 1, Concurrency: 32, MaxConcurrency: 64, MaxAge: maxAge, Account: cfg.MeasurementID,
			About: hit.about, Aliases: aliases,
		},
	})
	if err != nil {
		return nil, fmt.Errorf("ga4: %w", err)
	}
	return c, nil
}

func (c *Client) configure(cfg Config) error {
	stream, ok := strings.CutPrefix(cfg.MeasurementID, "G-")
	if !ok {
		return errors.New("MeasurementID must begin with G-, as a web stream's does")
	}
	base, err := destination.BaseURL(cmp.Or(cfg.URL, "https://www.google-analytics.com"), "/mp/collect")
	if err != nil {
		return fmt.Errorf("URL %w", err)
	}
	c.endpoint = base + "/mp/collect?measurement_id=" + url.QueryEscape(cfg.MeasurementID) + "&api_secret="
	c.sessionCookie, c.http = "_ga_"+stream, destination.NewHTTPClient(nil)
	return c.SetCredentials(cfg)
}

// SetCredentials makes later calls use the APISecret of cfg. It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	if err := (destination.Credential{Name: "APISecret", Value: cfg.APISecret}).Check(); err != nil || c.http == nil {
		return err
	}
	c.http.SetSecrets(cfg.APISecret)
	c.secret.Store(&cfg.APISecret)
	return nil
}

// Enabled reports whether the client is on.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.Close() }

// Track defers GA4's counterpart of e. A page view does nothing unless
// [event.Policy.Types] lists it, because Google's tag sends those.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	unwanted := e.Type == event.PageView && !slices.Contains(c.policy.Types, event.PageView)
	if c.lane == nil || unwanted || !destination.Admit(c.lane, e, destination.Analytics) {
		return nil
	}
	b := builder{Prepared: e}
	h, skip := b.hit(c.sessionCookie)
	if skip != "" {
		destination.Skip(c.lane, e, skip)
		return nil
	}
	destination.NoteChanges(c.lane, e, b.changes...)
	if len(h.Events[0].Params.Items) < len(b.lines()) {
		c.lane.Note("items_left_out", 1)
	}
	return c.lane.Defer(ctx, h, destination.Options(e, opts)...)
}

func (c *Client) send(ctx context.Context, batch []hit) error {
	body, err := batch[0].body()
	if err != nil {
		return runner.Rejected(err)
	}
	response, err := c.http.Do(ctx, destination.Request{URL: c.endpoint + url.QueryEscape(*c.secret.Load()), Body: body})
	if err != nil {
		return err
	}
	// Google answers 2xx to whatever reaches it, so a refusal is someone else's.
	return cmp.Or(response.ForeignErr(""), response.WebPageErr())
}
