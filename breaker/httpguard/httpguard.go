// Package httpguard puts a circuit breaker around an [http.RoundTripper]: one with [New], or one for
// each host with [PerHost]. [WriteOpen] answers an HTTP client whose request met an open breaker.
package httpguard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// Limiter paces requests. A *rate.Limiter of golang.org/x/time/rate is one.
type Limiter interface {
	// Wait blocks until a request may go, or says why it may not.
	Wait(ctx context.Context) error
}

// Config configures a [Transport].
type Config struct {
	// Base makes the requests. The default is [http.DefaultTransport].
	Base http.RoundTripper
	// Limiter, if set, is asked after the breaker, so a refused request spends
	// no token. Its wait and its errors do not count against the service.
	Limiter Limiter
}

// Transport is an [http.RoundTripper] behind a breaker.
//
// A refused request fails with a [*breaker.OpenError]. Every response is
// returned as it came, and counts by its status once its headers have arrived:
// see [breaker.StatusError]. Retry-After on a failure opens the breaker for
// that long.
type Transport struct {
	config     Config
	breakerFor func(*http.Request) (*breaker.Breaker, error)
}

// New returns a transport that sends every request through b.
func New(b *breaker.Breaker, config Config) *Transport {
	return &Transport{config: config, breakerFor: func(*http.Request) (*breaker.Breaker, error) { return b, nil }}
}

// PerHost returns a transport with a breaker for each host. Its name is the
// host in lower case, with the port unless that is the scheme's own. A request
// fails if the registry cannot give its breaker, as past
// [breaker.Config.MaxBreakers] hosts. Hosts take no room from other breakers.
func PerHost(registry *breaker.Registry, config Config) *Transport {
	return &Transport{config: config, breakerFor: func(req *http.Request) (*breaker.Breaker, error) {
		return registry.GetDynamic(hostName(req))
	}}
}

func hostName(req *http.Request) string {
	const maxName = 100
	ownPort := ":80"
	if req.URL.Scheme == "https" {
		ownPort = ":443"
	}
	name := []rune(strings.TrimSuffix(strings.ToLower(req.URL.Host), ownPort))
	// The end of a host's name is what identifies its owner.
	return string(name[max(len(name)-maxName, 0):])
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	permit, err := t.admit(req)
	if err != nil {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, err
	}
	result := errPanic
	defer func() { permit.Done(result) }()

	resp, err = t.base().RoundTrip(req)
	result = resultOf(resp, err)
	return resp, err
}

var errPanic = breaker.Mark(errors.New("httpguard: the transport panicked"), breaker.Failure)

func (t *Transport) admit(req *http.Request) (breaker.Permit, error) {
	ctx := req.Context()
	if err := ctx.Err(); err != nil {
		return breaker.Permit{}, err
	}
	b, err := t.breakerFor(req)
	if err != nil {
		return breaker.Permit{}, err
	}
	permit, err := b.Allow(ctx)
	if err != nil || t.config.Limiter == nil {
		return permit, err
	}
	if err := t.config.Limiter.Wait(ctx); err != nil {
		err = breaker.Mark(fmt.Errorf("httpguard: rate limit: %w", err), breaker.Neutral)
		permit.Done(err)
		return breaker.Permit{}, err
	}
	return permit.Restart(), nil
}

// CloseIdleConnections passes [http.Client.CloseIdleConnections] on to the base.
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.base().(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

func (t *Transport) base() http.RoundTripper {
	if t.config.Base == nil {
		return http.DefaultTransport
	}
	return t.config.Base
}

// resultOf returns what the breaker should be told of a round trip.
func resultOf(resp *http.Response, err error) error {
	if err != nil {
		return err
	}
	if resp.StatusCode < http.StatusMultipleChoices {
		return nil
	}
	return &breaker.StatusError{Code: resp.StatusCode, RetryAfter: retryAfter(resp.Header)}
}

// retryAfter reads the header in both its forms. A date is measured from the
// response's own Date, so the two clocks need not agree.
func retryAfter(h http.Header) time.Duration {
	value := h.Get("Retry-After")
	if n, err := strconv.ParseUint(value, 10, 64); err == nil {
		return time.Duration(min(n, math.MaxInt32)) * time.Second
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	sent, _ := http.ParseTime(h.Get("Date"))
	return until.Sub(cmp.Or(sent, time.Now()))
}
