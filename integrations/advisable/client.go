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
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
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
	http    *destination.HTTPClient

	// The rest stays zero in a process without credentials.
	base         string
	secretHeader string
	header       atomic.Pointer[http.Header]
	paths        Paths
}

// New registers the service "advisable_ai" with r and returns its client, which is off
// without credentials or [Config.Enabled]. It makes no call. policy says how a
// visitor and their consent are read. Half a set of credentials is an error.
func New(r *runner.Runner, policy event.Policy, cfg Config) (*Client, error) {
	c := &Client{policy: policy, http: destination.NewHTTPClient(cfg.Transport)}
	var err error
	c.lookups, err = lookup.Register(r, &c.lane, destination.Setup[task]{
		Enabled: cfg.Enabled,
		Credentials: []destination.Credential{
			{Name: "URL", Value: cfg.URL},
			{Name: "AppID", Value: cfg.AppID},
			{Name: "AppSecret", Value: cfg.AppSecret},
		},
		Configure: func() error { return c.configure(cfg) },
		Service: runner.Service[task]{
			Name: Service, Send: c.send, About: task.about, MaxBatchSize: 1, Concurrency: concurrency, MaxConcurrency: 64,
			Account: cfg.AppID, Credentials: "APP_ADVISABLE_AI_APP_ID or APP_ADVISABLE_AI_APP_SECRET",
		},
	}, lookup.Config{Name: "advisable", HTTP: c.http, Timeout: cmp.Or(cfg.LookupTimeout, lookupTimeout)})
	if err != nil {
		return nil, fmt.Errorf("advisable: %w", err)
	}
	return c, nil
}

func (c *Client) configure(cfg Config) error {
	base, err := destination.BaseURL(cfg.URL, "/v1")
	if err != nil {
		return fmt.Errorf("URL %w", err)
	}
	idHeader, secretHeader := cmp.Or(cfg.AppIDHeader, "app_id"), cmp.Or(cfg.AppSecretHeader, "app_secret")
	if !headerName.MatchString(idHeader) || !headerName.MatchString(secretHeader) || strings.EqualFold(idHeader, secretHeader) {
		return errors.New("AppIDHeader and AppSecretHeader must be two different names of letters, digits, - and _")
	}
	c.base, c.paths, c.secretHeader = base, cfg.Paths, secretHeader
	c.header.Store(&http.Header{idHeader: {cfg.AppID}})
	c.setSecret(cfg.AppSecret)
	return c.paths.resolve()
}

func (c *Client) setSecret(secret string) {
	old := c.header.Load()
	if old == nil { // the client makes no calls
		return
	}
	header := old.Clone()
	header[c.secretHeader] = []string{secret}
	c.http.SetSecrets(secret)
	c.header.Store(&header)
}

// SetCredentials makes later calls use the AppSecret of cfg.
// It ignores the other fields.
func (c *Client) SetCredentials(cfg Config) error {
	if err := (destination.Credential{Name: "AppSecret", Value: cfg.AppSecret}).Check(); err != nil {
		return fmt.Errorf("advisable: %w", err)
	}
	c.setSecret(cfg.AppSecret)
	return nil
}

// Enabled reports whether the client is on. One that is off does nothing: its
// reports return nil, and its lookups are skipped.
func (c *Client) Enabled() bool { return c.lane != nil }

// Close closes the client's idle connections. Shut the runner down first.
func (c *Client) Close() { c.http.Close() }
