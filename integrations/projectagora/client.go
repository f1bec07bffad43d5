// Package projectagora gets product ads, banners and Banner X from Project Agora
// Commerce, and reports orders, impressions and clicks to it.
//
// The client follows the documents of Project Agora and of CitrusAd, whose ad
// server it uses. It has never been run against the live service.
//
// Package [github.com/postlude-dev/postlude/integrations] states what all the
// clients have in common.
package projectagora

import (
	"cmp"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/runner"
)

const (
	concurrency = 8
	// lookupTimeout is what the vendor advises for ads.
	lookupTimeout = 500 * time.Millisecond
)

// Client calls Project Agora for one catalog. It is safe for concurrent use.
type Client struct {
	policy  event.Policy
	lane    *runner.Lane[task] // nil if the client is off
	lookups *lookup.Caller
	http    *destination.HTTPClient

	// The rest stays zero in a process without credentials.
	base      string
	header    atomic.Pointer[http.Header]
	catalogID string
	teamID    string
	prefix    gtinPrefix
}

// New registers the service "project_agora" with r and returns its client, which is off
// without credentials or [Config.Enabled]. It makes no call. policy says how a
// visitor and their consent are read. Half a set of credentials is an error.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{policy: policy, http: destination.NewHTTPClient(cfg.Transport)}
	var err error
	c.lookups, err = lookup.Register(r, &c.lane, destination.Setup[task]{
		Enabled: cfg.Enabled,
		Credentials: []destination.Credential{
			{Name: "URL", Value: cfg.URL},
			{Name: "APIKey", Value: cfg.APIKey},
			{Name: "CatalogID", Value: cfg.CatalogID},
		},
		Configure: func() error { return c.configure(cfg) },
		Service: runner.Service[task]{
			Name: Service, Send: c.send, About: task.about, MaxBatchSize: 1, Concurrency: concurrency, MaxConcurrency: 64,
			Account: cfg.CatalogID, Credentials: "APP_PROJECT_AGORA_API_KEY",
		},
	}, lookup.Config{Name: "projectagora", HTTP: c.http, Timeout: cmp.Or(cfg.LookupTimeout, lookupTimeout)})
	if err != nil {
		return nil, fmt.Errorf("projectagora: %w", err)
	}
	return c, nil
}

func (c *Client) configure(cfg Config) error {
	base, err := destination.BaseURL(cfg.URL, "/v1")
	if err != nil {
		return fmt.Errorf("URL %w", err)
	}
	c.base, c.catalogID, c.teamID, c.prefix = base, cfg.CatalogID, cfg.TeamID, newGTINPrefix(cfg.GTINPrefix)
	c.setKey(cfg.APIKey)
	return nil
}

func (c *Client) setKey(key string) {
	c.http.SetSecrets(key)
	// Despite the scheme's name, the vendor wants the bare key.
	c.header.Store(&http.Header{"Authorization": {"Basic " + key}})
}

// SetCredentials makes later calls use the APIKey of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	if err := (destination.Credential{Name: "APIKey", Value: cfg.APIKey}).Check(); err != nil {
		return fmt.Errorf("projectagora: %w", err)
	}
	c.setKey(cfg.APIKey)
	return nil
}

// Enabled reports whether the client is on. One that is off does nothing: its
// reports return nil, and its lookups are skipped.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections. Shut the runner down first.
func (c *Client) Close() { c.http.Close() }
