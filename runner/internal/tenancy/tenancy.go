// Package tenancy keeps installations apart that share a store by mistake.
//
// A service's queue belongs to the first vendor account that uses it. A process
// with another account uses a side queue named "service@digest" instead, and
// reports the conflict. So no task goes to the wrong account, and neither
// installation waits for the other. A process that does not know its account
// always uses the service's own queue.
package tenancy

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	ownerKey = "account"
	// ownerTTL outlasts the tasks and dead letters of an installation that has stopped.
	ownerTTL = 33 * 24 * time.Hour
	// liveKey is claimed for as long as a process of the owner runs.
	liveKey    = "account-live"
	liveTTL    = time.Minute
	renewEvery = 20 * time.Second
	// drainFor bounds the time that one upkeep spends on a side queue.
	drainFor = time.Second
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
	routes[s.Name] = &route{service: s, deciding: make(chan struct{}, 1)}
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

func claims(account string) (owner, live backend.Claim) {
	return backend.Claim{Key: ownerKey, Owner: account, TTL: ownerTTL}, backend.Claim{Key: liveKey, Owner: account, TTL: liveTTL}
}

// claimFirst reports whether this process's account owns the queue. It takes the
// queue over from the account that it replaces, and from one that has stopped and left nothing.
func (rt *Router) claimFirst(ctx context.Context, s *model.Service) (bool, error) {
	me := digest(s.Account)
	owner, live := claims(me)
	got, err := rt.store.Claim(ctx, s.Name, []backend.Claim{owner, live})
	switch {
	case err != nil:
		return false, err
	case got[0] == me:
		return got[1] == me, nil
	case s.ReplacesAccount == "" || got[0] != digest(s.ReplacesAccount):
		if got[1] != me {
			return false, nil
		}
		accounts, err := rt.store.Accounts(ctx)
		if a := accounts[s.Name]; err != nil || a.Tasks+a.Scheduled+a.Letters > 0 {
			return false, errors.Join(err, rt.store.Release(ctx, s.Name, []backend.Claim{live}))
		}
	}
	oldOwner, oldLive := claims(got[0])
	if err := rt.store.Release(ctx, s.Name, []backend.Claim{oldOwner, oldLive}); err != nil {
		return false, err
	}
	got, err = rt.store.Claim(ctx, s.Name, []backend.Claim{owner, live})
	return err == nil && got[0] == me, err
}

func side(service, account string) string { return service + "@" + digest(account) }

func (rt *Router) set(r *route, owner bool) {
	s, name := r.service, r.service.Name
	if owner {
		rt.problems.Clear(problem.SharedQueue, s.Name)
	} else {
		name = side(s.Name, s.Account)
		rt.problems.Report(problem.Problem{
			Code: problem.SharedQueue, Service: s.Name, NeedsAction: true,
			Message: fmt.Sprintf("the %s queue belongs to another account at the vendor, so this process uses the queue %q; "+
				"processes without credentials still write to the other account's queue", rt.store.Kind(), name),
			Fix: "Give each installation its own APP_DEFERRED_TASK_NAMESPACE. If you changed the account on purpose, " +
				"set " + s.Variable("REPLACES_ACCOUNT") + " to the old one.",
		})
	}
	if old := r.current.Load(); old == nil || old.name != name {
		d := &decision{name: name}
		d.valid, d.revoke = context.WithCancel(context.Background())
		if r.current.Store(d); old != nil {
			old.revoke()
		}
	}
}

// Problems returns the conflicts that this process sees.
func (rt *Router) Problems() []problem.Problem { return rt.problems.List() }

// Maintain renews each claim, and empties the side queues of an account that has become the owner.
// Call it every few seconds.
func (rt *Router) Maintain(ctx context.Context) (err error) {
	for service, r := range *rt.routes.Load() {
		if d := r.current.Load(); d != nil && (d.name != service || time.Since(r.renewed) >= renewEvery) {
			err = errors.Join(err, rt.renew(ctx, r))
		}
	}
	return err
}

func (rt *Router) renew(ctx context.Context, r *route) error {
	s := r.service
	owner, live := claims(digest(s.Account))
	got, err := rt.store.Claim(ctx, s.Name, []backend.Claim{owner})
	if err != nil {
		return err
	}
	if rt.set(r, got[0] == owner.Owner); got[0] != owner.Owner {
		return nil
	}
	if _, err := rt.store.Claim(ctx, s.Name, []backend.Claim{live}); err != nil {
		return err
	}
	r.renewed = time.Now()
	for _, account := range []string{s.Account, s.ReplacesAccount} {
		if account != "" && rt.drain(ctx, side(s.Name, account), s.Name) {
			r.renewed = time.Time{} // Go on at the next upkeep.
		}
	}
	return nil
}

// drain moves some bundles of a side queue to the service's own, and reports whether there were any.
func (rt *Router) drain(ctx context.Context, from, to string) bool {
	if heads, _ := rt.store.Heads(ctx, from); heads.Oldest(time.Now()).IsZero() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, drainFor)
	defer cancel()
	put := func(ctx context.Context, b *backend.Bundle) error {
		moved := &backend.Bundle{Service: to, Data: b.Data, Tasks: b.Tasks, Oldest: b.Oldest, Replaces: true}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
		defer cancel()
		_, err := rt.store.Put(ctx, []*backend.Bundle{moved})
		return err
	}
	_ = backend.MoveLog(ctx, rt.store, from, put) // What is left is moved next time.
	rt.store.Consume(ctx, from, backend.Window{Bundles: 4, Bytes: 4 << 20}, put)
	return true
}

// Leave says that this process no longer runs, so that one with a new account can take over at once.
// A service that has other senders is left to expire, since they may have the same account.
func (rt *Router) Leave(ctx context.Context, otherSenders func(service string) int) {
	for service, r := range *rt.routes.Load() {
		if _, live := claims(digest(r.service.Account)); r.current.Load() != nil && otherSenders(service) == 0 {
			_ = rt.store.Release(ctx, service, []backend.Claim{live}) // It also expires.
		}
	}
}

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
