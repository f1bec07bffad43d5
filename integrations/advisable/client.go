// Package advisable reports users and their interactions with products to
// Advisable AI, and gets its recommendations.
//
// The vendor's public guides are not enough to build a client known to work, and
// this one has never been run against the live service. Documented are the
// fields of users and interactions, and four paths. Assumed are the names of the
// two headers, the other paths and parameters, most methods, a flat JSON object
// as the body, the meaning of status codes, and the form of every answer. The
// address, header names, paths and parameter names are settings: see [Config]
// and [Paths].
//
// Package [github.com/postlude-dev/postlude/integrations] states what all the
// clients have in common.
package advisable

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/integrations/internal/wire"
	"github.com/postlude-dev/postlude/runner"
)

const (
	concurrency   = 8
	lookupTimeout = time.Second
)

var headerName = regexp.MustCompile(`^[\w-]+$`)

// Client calls Advisable AI for one app. It is safe for concurrent use.
type Client struct {
	policy  event.Policy
	lane    *runner.Lane[task] // nil if the client is off
	lookups *lookup.Caller

	// The rest stays zero in a process without credentials.
	http   *wire.Client
	base   string
	header http.Header
	paths  Paths
}

// New registers the service "advisable_ai" with r and returns its client, which is off
// without credentials or [Config.Enabled]. It makes no call. policy says how a
// visitor and their consent are read. Half a set of credentials is an error.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{policy: policy}
	err := vendorkit.Register(r, &c.lane, vendorkit.Vendor[task]{
		Enabled: cfg.Enabled,
		Credentials: []vendorkit.Credential{
			{Name: "URL", Value: cfg.URL},
			{Name: "AppID", Value: cfg.AppID},
			{Name: "AppSecret", Value: cfg.AppSecret},
		},
		LookupTimeout: cfg.LookupTimeout,
		Configure:     func() error { return c.configure(cfg) },
		Service: runner.Service[task]{
			Name: Service, Send: c.send, MaxBatchSize: 1, Concurrency: concurrency,
		},
	})
	if err != nil {
		return nil, fmt.Errorf("advisable: %w", err)
	}
	if c.Enabled() {
		c.lookups = lookup.New(lookup.Config{
			Name: "advisable", Do: c.lane.Do, HTTP: c.http, Timeout: cmp.Or(cfg.LookupTimeout, lookupTimeout),
		})
	}
	return c, nil
}

func (c *Client) configure(cfg Config) error {
	base, err := wire.BaseURL(cfg.URL, "/v1")
	if err != nil {
		return fmt.Errorf("URL %w", err)
	}
	idHeader, secretHeader := cmp.Or(cfg.AppIDHeader, "app_id"), cmp.Or(cfg.AppSecretHeader, "app_secret")
	if !headerName.MatchString(idHeader) || !headerName.MatchString(secretHeader) || strings.EqualFold(idHeader, secretHeader) {
		return errors.New("AppIDHeader and AppSecretHeader must be two different names of letters, digits, - and _")
	}
	c.base, c.paths = base, cfg.Paths
	c.header = http.Header{idHeader: {cfg.AppID}, secretHeader: {cfg.AppSecret}}
	c.http = wire.NewClient(cfg.Transport, cfg.AppSecret)
	return c.paths.resolve()
}

// Enabled reports whether the client is on. One that is off does nothing: its
// reports return nil, and its lookups are skipped.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections. Shut the runner down first.
func (c *Client) Close() { c.http.Close() }
