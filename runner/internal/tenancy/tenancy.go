// Package tenancy keeps installations apart that share a store by mistake.
//
// A service's queue belongs to the first vendor account that uses it. A process
// with another account uses a side queue named "service@digest" instead, and
// reports the conflict. So no task goes to the wrong account, and neither
// installation waits for the other. A process that does not know its account
// always uses the service's own queue.
//
// An account that is only a URL may be a correction of the one before. So it takes
// the queue over, backlog included, once the earlier URL's processes have stopped.
package tenancy

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"log/slog"
	"maps"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/endpoint"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

var sideSuffix = regexp.MustCompile(`@[0-9a-f]{12}$`)

// Base returns the service that a queue's name belongs to.
func Base(name string) string { return sideSuffix.ReplaceAllLiteralString(name, "") }

func digest(account string) string {
	sum := sha256.Sum256([]byte(account))
	return hex.EncodeToString(sum[:6])
}

// Router says under which name a store keeps each service's queue. It is safe for concurrent use.
type Router struct {
	store    backend.Queue
	problems problem.Set

	mu     sync.Mutex
	routes atomic.Pointer[map[string]*route] // by service; replaced, never changed
}

// route says which queue a process uses for a service.
type route struct {
	service  *model.Service
	deciding chan struct{} // a semaphore
	current  atomic.Pointer[decision]
	added    time.Time
	renewed  time.Time // used only by Maintain
}

type decision struct {
	name string
	// valid ends when the name changes.
	valid  context.Context
	revoke context.CancelFunc
}

// New returns a router with no routes: each queue has its service's name.
func New(store backend.Queue, log *slog.Logger) *Router {
	rt := &Router{store: store, problems: problem.Set{Log: log}}
	rt.routes.Store(&map[string]*route{})
	return rt
}

// AddService routes a service by its account, if it has one.
func (rt *Router) AddService(s *model.Service) {
	if s.Account == "" {
		return
	}
	rt.mu.Lock()
	defer rt.mu.Unlock()
	routes := maps.Clone(*rt.routes.Load())
	routes[s.Name] = &route{service: s, added: time.Now(), deciding: make(chan struct{}, 1)}
	rt.routes.Store(&routes)
}

// Name returns the name of a service's queue. It asks the store only at the first use.
func (rt *Router) Name(ctx context.Context, service string) (string, error) {
	d, err := rt.decide(ctx, service)
	return d.name, err
}

// Accounts returns the store's accounts, with a side queue that this process uses in place of the service's own.
func (rt *Router) Accounts(ctx context.Context) (map[string]backend.Account, error) {
	accounts, err := rt.store.Accounts(ctx)
	if err != nil {
		return nil, err
	}
	for service := range *rt.routes.Load() {
		name, err := rt.Name(ctx, service)
		if err != nil {
			return nil, err
		}
		if name != service {
			accounts[service] = accounts[name]
			delete(accounts, name)
		}
	}
	return accounts, nil
}

// decide returns the route's decision, and makes it if this is the first use.
func (rt *Router) decide(ctx context.Context, service string) (decision, error) {
	r := (*rt.routes.Load())[service]
	if r == nil {
		return decision{name: service, valid: context.Background()}, nil
	}
	if d := r.current.Load(); d != nil {
		return *d, nil
	}
	select {
	case r.deciding <- struct{}{}:
		defer func() { <-r.deciding }()
	case <-ctx.Done():
		return decision{}, ctx.Err()
	}
	if r.current.Load() == nil {
		owner, err := rt.claimFirst(ctx, r.service)
		if err != nil {
			return decision{}, err
		}
		rt.set(r, owner)
	}
	return *r.current.Load(), nil
}

func side(service, account string) string { return service + "@" + digest(account) }

func (rt *Router) set(r *route, owner bool) {
	s, name := r.service, r.service.Name
	if owner {
		rt.problems.Clear(problem.SharedQueue, s.Name)
	} else {
		name = side(s.Name, s.Account)
		rt.problems.Report(conflict(s, rt.store.Kind(), name))
	}
	if old := r.current.Load(); old == nil || old.name != name {
		d := &decision{name: name}
		d.valid, d.revoke = context.WithCancel(context.Background())
		if r.current.Store(d); old != nil {
			old.revoke()
		}
	}
}

func conflict(s *model.Service, store, side string) problem.Problem {
	other, ifChanged := "another account at the vendor", "the account on purpose, set "+s.Variable("REPLACES_ACCOUNT")+" to the old one."
	if endpoint.Is(s.Account) {
		other, ifChanged = "a process with another URL", "the URL on purpose, stop the processes with the old one. If this then lasts over a minute, restart."
	}
	return problem.Problem{
		Code: problem.SharedQueue, Service: s.Name, NeedsAction: true,
		Message: fmt.Sprintf("the %s queue belongs to %s, so this process uses the queue %q; "+
			"processes without credentials still write to the other queue", store, other, side),
		Fix: "Give each installation its own APP_DEFERRED_TASK_NAMESPACE. If you changed " + ifChanged,
	}
}

// Problems returns the conflicts that this process sees.
func (rt *Router) Problems() []problem.Problem { return rt.problems.List() }

// Follow runs job with the service's queue name until ctx ends, and again whenever the name changes.
func (rt *Router) Follow(ctx context.Context, service string, job func(ctx context.Context, name string)) {
	for ctx.Err() == nil {
		deciding, cancel := context.WithTimeout(ctx, time.Second)
		d, err := rt.decide(deciding, service)
		if cancel(); err != nil {
			syncx.Sleep(ctx, time.Second)
			continue
		}
		running, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(d.valid, cancel)
		job(running, d.name)
		stop()
		cancel()
	}
}
