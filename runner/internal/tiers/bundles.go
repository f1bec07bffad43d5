package tiers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Put stores each bundle in the best tier that takes it, and returns those that
// none did. If durable is set, memory is not tried.
func (s *Stack) Put(ctx context.Context, bundles []*backend.Bundle, durable bool) (rest []*backend.Bundle, err error) {
	return s.put(ctx, s.usable(durable), bundles)
}

// putAtOnce is how many bundles share one timeout. Redis takes them one by one,
// so a larger write could time out and count as an outage.
const putAtOnce = 16

func (s *Stack) put(ctx context.Context, tiers []*tier, bundles []*backend.Bundle) (rest []*backend.Bundle, err error) {
	for some := range slices.Chunk(bundles, putAtOnce) {
		err = cmp.Or(s.first(ctx, tiers, "", func(ctx context.Context, t *tier, _ string) (err error) {
			if some, err = t.put(ctx, some); errors.Is(err, backend.ErrFull) {
				for _, b := range some {
					t.reportFull(b.Service, err)
				}
			}
			return err
		}), err)
		rest = append(rest, some...)
	}
	return rest, err
}

// put stores bundles, which may be of several services.
func (t *tier) put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	for _, b := range bundles {
		name, err := t.router.Name(ctx, b.Service)
		if err != nil {
			return bundles, err
		}
		if service := b.Service; name != service {
			b.Service = name
			defer func() { b.Service = service }()
		}
	}
	return t.queue.Put(ctx, bundles)
}

func (t *tier) consume(ctx context.Context, service string, w backend.Window, handle backend.Handler) {
	t.router.Follow(ctx, service, func(ctx context.Context, name string) {
		t.queue.Consume(ctx, name, w, func(ctx context.Context, b *backend.Bundle) error {
			renamed := *b
			renamed.Service = service
			return handle(ctx, &renamed)
		})
	})
}

// Handler works on a bundle as a [backend.Handler] does. It is told whether the
// bundle came from a durable tier.
type Handler func(ctx context.Context, b *backend.Bundle, durable bool) error

// Consume passes the top tier's bundles to handle. It promotes those of lower
// tiers, and passes them to handle only while no better tier takes them. With a
// nil handle it only promotes. It returns as [backend.Bundles]' Consume does.
func (s *Stack) Consume(ctx context.Context, service string, w backend.Window, handle Handler) {
	var wg sync.WaitGroup
	defer wg.Wait()
	if top := s.tiers[0]; handle != nil {
		wg.Go(func() {
			top.consume(ctx, service, w, func(ctx context.Context, b *backend.Bundle) error { return handle(ctx, b, top.durable) })
		})
	} else {
		w.Bundles = 2 * cap(s.promotions)
	}
	for i := 1; i < len(s.tiers); i++ {
		wg.Go(func() {
			s.tiers[i].consume(ctx, service, w, func(ctx context.Context, b *backend.Bundle) error { return s.promote(ctx, i, b, handle) })
		})
	}
}

// promote moves a bundle of the i-th tier to a better one.
func (s *Stack) promote(ctx context.Context, i int, b *backend.Bundle, handle Handler) error {
	for ctx.Err() == nil {
		s.mu.Lock()
		recovered := s.recovered
		s.mu.Unlock()

		// A cancelled write may still be stored and then be sent twice, so a shutdown lets it finish.
		s.promotions <- struct{}{}
		err := ctx.Err()
		if err == nil {
			_, err = s.put(context.WithoutCancel(ctx), s.tiers[:i], []*backend.Bundle{b})
		}
		<-s.promotions
		if err == nil {
			return nil
		}
		if handle != nil {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(recovered, cancel)()
			return handle(ctx, b, s.tiers[i].durable)
		}
		select {
		case <-ctx.Done():
		case <-recovered.Done():
		case <-time.After(time.Second): // a full tier announces no recovery
		}
	}
	return ctx.Err()
}

// Purge is that of [backend.Bundles], for every tier.
func (s *Stack) Purge(ctx context.Context, service string, purged func(*backend.Bundle)) error {
	var errs []error
	for _, t := range s.tiers {
		name, err := t.router.Name(ctx, service)
		if err == nil {
			err = t.queue.Purge(ctx, name, func(b *backend.Bundle) {
				b.Service = service
				purged(b)
			})
		}
		errs = append(errs, t.named(err))
	}
	return errors.Join(errs...)
}
