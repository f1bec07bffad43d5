// Package lookup makes the calls whose answer a page waits for. Each has a short
// timeout, goes behind its vendor's breaker, and ends in an
// [integrations.Answer].
package lookup

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// A vendor's cache holds at most 20 MiB of answers. A list of ids takes about a
// hundred bytes.
const (
	cacheSize      = 5000
	maxCachedBytes = 4 << 10
)

// Reasons for [integrations.Answer.Skipped] that all vendors share, with
// [destination.SkipCrawler].
const (
	skipOff           = "off"
	skipNoCredentials = "no_credentials"
)

// Skip is an error by which [Question.Request] says that no call is due.
type Skip string //nolint:errname // a reason, not a failure

func (s Skip) Error() string { return string(s) }

// Question is one lookup.
type Question[T any] struct {
	// Request builds the call, on the caller's goroutine. It is not asked if the
	// lookup is skipped.
	Request func() (destination.Request, error)
	// Read interprets the vendor's answer. Its errors are answers for the runner.
	Read func(*destination.Response) (T, error)
	// Cached keeps the last good answer, to serve when a call fails. It is kept
	// under the request's URL and Subject, which identifies the request's body.
	Cached  bool
	Subject string
}

// Config describes a vendor's lookups.
type Config struct {
	// Name starts each error.
	Name string
	// Do is the Do of the vendor's lane.
	Do func(context.Context, func(context.Context) error) error
	// HTTP is nil in a process without credentials.
	HTTP    *destination.HTTPClient
	Timeout time.Duration
}

// Caller makes one vendor's lookups, and is safe for concurrent use. A nil
// Caller is that of a vendor that is off.
type Caller struct {
	cfg Config
	// cache holds bodies, not values, so that no two pages share a slice.
	cache breaker.Cache[[sha256.Size]byte, []byte]
}

// New returns a caller with an empty cache.
func New(cfg Config) *Caller {
	c := &Caller{cfg: cfg}
	c.cache.Size = cacheSize
	return c
}

// Register is [destination.Register] for a vendor that also has lookups. It sets
// cfg.Do, and returns a nil caller if the client is off.
func Register[T any](r *runner.Runner, lane **runner.Lane[T], s destination.Setup[T], cfg Config) (*Caller, error) {
	if cfg.Timeout < 0 {
		return nil, errors.New("LookupTimeout must not be negative")
	}
	client, configure := cfg.HTTP, s.Configure
	cfg.HTTP = nil
	s.Configure = func() error {
		cfg.HTTP = client
		return configure()
	}
	if err := destination.Register(r, lane, s); err != nil || *lane == nil {
		return nil, err
	}
	cfg.Do = (*lane).Do
	return New(cfg), nil
}

// Ask makes the lookup, and waits for at most the timeout.
func Ask[T any](ctx context.Context, c *Caller, q Question[T]) integrations.Answer[T] {
	req, err := c.prepare(ctx, q.Request)
	if err != nil {
		return unasked[T](c, err)
	}
	return q.ask(ctx, c, req)
}

// Start makes the lookup on a goroutine that ends with ctx or the timeout. wait
// returns the answer, and may be called any number of times.
func Start[T any](ctx context.Context, c *Caller, q Question[T]) (wait func() integrations.Answer[T]) {
	req, err := c.prepare(ctx, q.Request)
	if err != nil {
		return func() integrations.Answer[T] { return unasked[T](c, err) }
	}
	answer := make(chan integrations.Answer[T], 1)
	go func() { answer <- q.ask(ctx, c, req) }()
	return sync.OnceValue(func() integrations.Answer[T] { return <-answer })
}

func (c *Caller) prepare(ctx context.Context, build func() (destination.Request, error)) (destination.Request, error) {
	switch {
	case c == nil:
		return destination.Request{}, Skip(skipOff)
	case c.cfg.HTTP == nil:
		return destination.Request{}, Skip(skipNoCredentials)
	case vendorkit.IsCrawler(ctx):
		return destination.Request{}, Skip(destination.SkipCrawler)
	}
	req, err := build()
	req.Repeatable = true
	return req, err
}

func unasked[T any](c *Caller, err error) integrations.Answer[T] {
	if skip, ok := errors.AsType[Skip](err); ok {
		return integrations.Answer[T]{Skipped: string(skip)}
	}
	return integrations.Answer[T]{Err: fmt.Errorf("%s: %w", c.cfg.Name, err)}
}

func (q Question[T]) ask(ctx context.Context, c *Caller, req destination.Request) integrations.Answer[T] {
	var answer integrations.Answer[T]
	fetch := func(ctx context.Context) ([]byte, error) {
		value, body, err := q.call(ctx, c, req)
		if err != nil {
			answer.Err = fmt.Errorf("%s: %w", c.cfg.Name, err)
			return nil, err
		}
		answer.Value = value
		if !q.Cached || len(body) > maxCachedBytes {
			return nil, nil
		}
		return bytes.Clone(body), nil // without the spare capacity
	}
	if !q.Cached {
		_, _ = fetch(ctx) // its outcome is in answer
		return answer
	}
	key := sha256.Sum256([]byte(req.URL + " " + q.Subject))
	if body, stale, _ := c.cache.Do(ctx, key, fetch); stale && body != nil {
		answer.Value, _ = q.Read(&destination.Response{Status: http.StatusOK, Body: body}) // it was read once before
		answer.Stale = true
	}
	return answer
}

func (q Question[T]) call(ctx context.Context, c *Caller, req destination.Request) (value T, body []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Timeout)
	defer cancel()
	err = c.cfg.Do(ctx, func(ctx context.Context) error {
		deadline, _ := ctx.Deadline()
		hurried := time.Until(deadline) < c.cfg.Timeout/2
		resp, err := c.cfg.HTTP.Do(ctx, req)
		if err != nil {
			// The vendor is not to blame if the caller's deadline or our rate limit
			// left it little time.
			if hurried && ctx.Err() != nil {
				return breaker.Mark(err, breaker.Neutral)
			}
			return err
		}
		body = resp.Body
		value, err = q.Read(resp)
		// A lookup that the account lacks must not open the breaker for the vendor's reports.
		if vendorkit.NoSuchPath(resp) {
			return breaker.Mark(err, breaker.Neutral)
		}
		return err
	})
	return value, body, err
}
