package tenancy

import (
	"context"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/internal/endpoint"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	ownerKey = "account"
	// ownerTTL outlasts the tasks and dead letters of an installation that has stopped.
	ownerTTL = 33 * 24 * time.Hour
	// liveKey is claimed for as long as a process of the owner runs.
	liveKey    = "account-live"
	liveTTL    = time.Minute
	renewEvery = 20 * time.Second
	// deployTime is how long two URLs may run side by side and still be one installation's old and new.
	deployTime = 10 * time.Minute
	// drainFor bounds the time that one upkeep spends on a side queue.
	drainFor = time.Second
)

func claims(account string) (owner, live backend.Claim) {
	return backend.Claim{Key: ownerKey, Owner: account, TTL: ownerTTL}, backend.Claim{Key: liveKey, Owner: account, TTL: liveTTL}
}

// claimFirst reports whether this process's account owns the queue. It takes the
// queue over from the account that it replaces, and from one that has stopped, if that
// left nothing or this one is a URL.
func (rt *Router) claimFirst(ctx context.Context, s *model.Service) (bool, error) {
	me := digest(s.Account)
	owner, live := claims(me)
	got, err := rt.store.Claim(ctx, s.Name, []backend.Claim{owner, live})
	switch {
	case err != nil:
		return false, err
	case got[0] == me:
		return got[1] == me, nil
	case s.ReplacesAccount != "" && got[0] == digest(s.ReplacesAccount):
	case got[1] != me:
		return false, nil
	case !endpoint.Is(s.Account):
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
	if r.current.Load().name != s.Name && endpoint.Is(s.Account) && time.Since(r.added) < deployTime {
		if _, err := rt.claimFirst(ctx, s); err != nil {
			return err
		}
	}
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
