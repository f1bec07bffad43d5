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

// Queue is a [backend.Queue] that redirects the services of a second installation.
type Queue struct {
	backend.Queue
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

// Wrap returns q with routes for the services that are added later.
func Wrap(q backend.Queue, log *slog.Logger) *Queue {
	w := &Queue{Queue: q, problems: problem.Set{Log: log}}
	w.routes.Store(&map[string]*route{})
	return w
}

// AddService routes a service by its account, if it has one.
func (q *Queue) AddService(s *model.Service) {
	if s.Account == "" {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	routes := maps.Clone(*q.routes.Load())
	routes[s.Name] = &route{service: s, deciding: make(chan struct{}, 1)}
	q.routes.Store(&routes)
}

// decide returns the route's decision, and makes it if this is the first use.
func (q *Queue) decide(ctx context.Context, service string) (*decision, error) {
	r := (*q.routes.Load())[service]
	if r == nil {
		return &decision{name: service, valid: context.Background()}, nil
	}
	if d := r.current.Load(); d != nil {
		return d, nil
	}
	select {
	case r.deciding <- struct{}{}:
		defer func() { <-r.deciding }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if r.current.Load() == nil {
		owner, err := q.claimFirst(ctx, r.service)
		if err != nil {
			return nil, err
		}
		q.set(r, owner)
	}
	return r.current.Load(), nil
}

func claims(account string) (owner, live backend.Claim) {
	return backend.Claim{Key: ownerKey, Owner: account, TTL: ownerTTL}, backend.Claim{Key: liveKey, Owner: account, TTL: liveTTL}
}

// claimFirst reports whether this process's account owns the queue. It takes the
// queue over from the account that it replaces, and from one that has stopped and left nothing.
func (q *Queue) claimFirst(ctx context.Context, s *model.Service) (bool, error) {
	me := digest(s.Account)
	owner, live := claims(me)
	got, err := q.Queue.Claim(ctx, s.Name, []backend.Claim{owner, live})
	switch {
	case err != nil:
		return false, err
	case got[0] == me:
		return got[1] == me, nil
	case s.ReplacesAccount == "" || got[0] != digest(s.ReplacesAccount):
		if got[1] != me {
			return false, nil
		}
		accounts, err := q.Queue.Accounts(ctx)
		if a := accounts[s.Name]; err != nil || a.Tasks+a.Scheduled+a.Letters > 0 {
			return false, errors.Join(err, q.Queue.Release(ctx, s.Name, []backend.Claim{live}))
		}
	}
	oldOwner, oldLive := claims(got[0])
	if err := q.Queue.Release(ctx, s.Name, []backend.Claim{oldOwner, oldLive}); err != nil {
		return false, err
	}
	got, err = q.Queue.Claim(ctx, s.Name, []backend.Claim{owner, live})
	return err == nil && got[0] == me, err
}

func side(service, account string) string { return service + "@" + digest(account) }

func (q *Queue) set(r *route, owner bool) {
	s, name := r.service, r.service.Name
	if owner {
		q.problems.Clear(problem.SharedQueue, s.Name)
	} else {
		name = side(s.Name, s.Account)
		q.problems.Report(problem.Problem{
			Code: problem.SharedQueue, Service: s.Name, NeedsAction: true,
			Message: fmt.Sprintf("the %s queue belongs to another account at the vendor, so this process uses the queue %q; "+
				"processes without credentials still write to the other account's queue", q.Kind(), name),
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

// Problems implements [backend.Queue].
func (q *Queue) Problems() []problem.Problem { return append(q.Queue.Problems(), q.problems.List()...) }

// OpenErr implements [backend.Opener].
func (q *Queue) OpenErr() error {
	if opener, ok := q.Queue.(backend.Opener); ok {
		return opener.OpenErr()
	}
	return nil
}

// Maintain also renews each claim, and empties the side queues of an account that has become the owner.
func (q *Queue) Maintain(ctx context.Context) error {
	err := q.Queue.Maintain(ctx)
	for service, r := range *q.routes.Load() {
		if d := r.current.Load(); d != nil && (d.name != service || time.Since(r.renewed) >= renewEvery) {
			err = errors.Join(err, q.renew(ctx, r))
		}
	}
	return err
}

func (q *Queue) renew(ctx context.Context, r *route) error {
	s := r.service
	owner, live := claims(digest(s.Account))
	got, err := q.Queue.Claim(ctx, s.Name, []backend.Claim{owner})
	if err != nil {
		return err
	}
	if q.set(r, got[0] == owner.Owner); got[0] != owner.Owner {
		return nil
	}
	if _, err := q.Queue.Claim(ctx, s.Name, []backend.Claim{live}); err != nil {
		return err
	}
	r.renewed = time.Now()
	for _, account := range []string{s.Account, s.ReplacesAccount} {
		if account != "" && q.drain(ctx, side(s.Name, account), s.Name) {
			r.renewed = time.Time{} // Go on at the next upkeep.
		}
	}
	return nil
}

// drain moves some bundles of a side queue to the service's own, and reports whether there were any.
func (q *Queue) drain(ctx context.Context, from, to string) bool {
	if heads, _ := q.Queue.Heads(ctx, from); heads.Oldest(time.Now()).IsZero() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, drainFor)
	defer cancel()
	put := func(ctx context.Context, b *backend.Bundle) error {
		moved := &backend.Bundle{Service: to, Data: b.Data, Tasks: b.Tasks, Oldest: b.Oldest, Replaces: true}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
		defer cancel()
		_, err := q.Queue.Put(ctx, []*backend.Bundle{moved})
		return err
	}
	_ = backend.MoveLog(ctx, q.Queue, from, put) // What is left is moved next time.
	q.Queue.Consume(ctx, from, backend.Window{Bundles: 4, Bytes: 4 << 20}, put)
	return true
}

// Leave says that this process no longer runs, so that one with a new account can take over an empty queue.
func (q *Queue) Leave(ctx context.Context) {
	for service, r := range *q.routes.Load() {
		if _, live := claims(digest(r.service.Account)); r.current.Load() != nil {
			_ = q.Queue.Release(ctx, service, []backend.Claim{live}) // It also expires.
		}
	}
}

// follow runs job with the service's queue name until ctx ends, and again whenever the name changes.
func (q *Queue) follow(ctx context.Context, service string, job func(ctx context.Context, name string)) {
	for ctx.Err() == nil {
		deciding, cancel := context.WithTimeout(ctx, time.Second)
		d, err := q.decide(deciding, service)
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
