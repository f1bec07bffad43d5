package tiers

import (
	"cmp"
	"context"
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
// and a large write must not make it look away.
const putAtOnce = 16

func (s *Stack) put(ctx context.Context, tiers []*tier, bundles []*backend.Bundle) (rest []*backend.Bundle, err error) {
	for some := range slices.Chunk(bundles, putAtOnce) {
		err = cmp.Or(s.first(ctx, tiers, func(ctx context.Context, t *tier) (err error) {
			some, err = t.Put(ctx, some)
			return err
		}), err)
		rest = append(rest, some...)
	}
	return rest, err
}

// Holder works on a bundle as a [backend.Handler] does. It is told whether the
// bundle came from a durable tier.
type Holder func(ctx context.Context, b *backend.Bundle, durable bool) error

// Consume offers the top tier's bundles to hold. Those of lower tiers are handed
// up, and offered to hold only while no better tier takes them. With a nil hold
// it only hands bundles up. It returns as [backend.Queue]'s Consume does.
func (s *Stack) Consume(ctx context.Context, service string, w backend.Window, hold Holder) {
	var wg sync.WaitGroup
	defer wg.Wait()
	if top := s.tiers[0]; hold != nil {
		wg.Go(func() {
			top.Consume(ctx, service, w, func(ctx context.Context, b *backend.Bundle) error { return hold(ctx, b, top.durable) })
		})
	} else {
		w.Bundles = 2 * cap(s.handOns)
	}
	for i := 1; i < len(s.tiers); i++ {
		wg.Go(func() {
			s.tiers[i].Consume(ctx, service, w, func(ctx context.Context, b *backend.Bundle) error { return s.handUp(ctx, i, b, hold) })
		})
	}
}

// handUp moves a bundle of the i-th tier to a better one.
func (s *Stack) handUp(ctx context.Context, i int, b *backend.Bundle, hold Holder) error {
	for ctx.Err() == nil {
		s.mu.Lock()
		recovered := s.recovered
		s.mu.Unlock()

		// A write cut short may have been stored all the same, so a stop lets it finish.
		s.handOns <- struct{}{}
		err := ctx.Err()
		if err == nil {
			_, err = s.put(context.WithoutCancel(ctx), s.tiers[:i], []*backend.Bundle{b})
		}
		<-s.handOns
		if err == nil {
			return nil
		}
		if hold != nil {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(recovered, cancel)()
			return hold(ctx, b, s.tiers[i].durable)
		}
		select {
		case <-ctx.Done():
		case <-recovered.Done():
		case <-time.After(5 * time.Second): // a full tier announces no recovery
		}
	}
	return ctx.Err()
}

// EmptyMemory takes every bundle out of memory, and returns those that no durable
// tier takes. Consume must have returned.
func (s *Stack) EmptyMemory(ctx context.Context) []*backend.Bundle {
	bundles := s.memory.Drain()
	if len(bundles) > 0 {
		s.Recheck(ctx)
	}
	rest, _ := s.Put(ctx, bundles, true)
	return rest
}
