package pipeline

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/health"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/order"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
)

const (
	// expireFor bounds the time that one inspection spends on a queue that no process drains.
	expireFor = 3 * time.Second
	// purgeFlush is how many tasks a purge ends before it stores their keys and history.
	purgeFlush = 20_000
)

// serviceOf returns the service of a queue, with its exit. If it is not registered here, nothing else flushes that exit's keys.
func (p *Process) serviceOf(name string) (*model.Service, *exit) {
	if pipeline := p.services()[name]; pipeline != nil {
		return pipeline.Service, pipeline.exit
	}
	s := &model.Service{Name: name, MaxAge: p.cfg.MaxAge(tenancy.Base(name)), Timeout: p.cfg.Budget}
	return s, p.newExit(s)
}

// inspectQueues looks once at every service that the queue knows. Dead letters expire, backlogs
// that do not move are reported, and tasks that no process sends still become too old.
func (p *Process) inspectQueues(ctx context.Context) {
	accounts, stale := p.queue.Accounts(ctx)
	if stale {
		return
	}
	for name, pipeline := range p.services() {
		pipeline.health.CheckBacklog(health.Backlog{
			Account:   accounts[name],
			Sendable:  p.sends(name) && pipeline.Breaker.Status().State == breaker.Closed,
			OverLimit: pipeline.sequencer != nil && pipeline.sequencer.OverLimit(),
		})
	}
	for name, a := range accounts {
		if a.Letters > 0 {
			p.dead.Expire(ctx, name)
		}
		if a.Oldest.IsZero() || !p.reads() || p.someoneSends(name) {
			continue
		}
		if s, _ := p.serviceOf(name); time.Since(a.Oldest) > s.MaxAge {
			p.expire(ctx, s)
		}
	}
}

func (p *Process) someoneSends(queue string) bool {
	service := tenancy.Base(queue)
	return p.sends(service) || p.fleet.OtherSenders(service) > 0
}

// expire makes dead letters of the bundles whose tasks are all too old.
func (p *Process) expire(ctx context.Context, s *model.Service) {
	ctx, cancel := context.WithTimeout(ctx, expireFor)
	defer cancel()
	p.queue.DissolveLogs(ctx, s.Name)
	p.queue.Consume(ctx, s.Name, adoptionWindow, func(_ context.Context, b *backend.Bundle, durable bool) error {
		stored, err := bundle.Decode(b.Data)
		if err != nil || slices.ContainsFunc(stored, func(t bundle.Task) bool { return time.Since(time.UnixMilli(t.Since)) <= s.MaxAge }) {
			return backend.ErrLater
		}
		lease := model.NewLease(len(stored), durable, new(atomic.Int64))
		s.Expire(s.Tasks(stored, lease))
		if <-lease.Done(); lease.Abandoned() {
			return backend.ErrLater
		}
		return nil
	})
}

// Purge drops the waiting and scheduled tasks of a service, and returns how many.
func (p *Process) Purge(ctx context.Context, service string) (total int, _ error) {
	s, exit := p.serviceOf(service)
	// A log keeps an entry until all its tasks are sent, so a reader must first store the rest.
	defer order.Seize(ctx, p.queue, s)()
	flushed := 0
	flush := func() {
		exit.keys.Flush(context.WithoutCancel(ctx))
		p.history.Flush(ctx)
		flushed = total
	}
	defer flush()
	err := p.queue.Purge(ctx, service, func(b *backend.Bundle) {
		stored, _ := bundle.Decode(b.Data) // An entry that cannot be decoded is only counted.
		exit.End(s.Tasks(stored, nil), model.Dropped, model.ReasonQueuePurged)
		p.ledger.CountDropped(service, model.ReasonQueuePurged, b.Tasks-len(stored))
		if total += max(b.Tasks, len(stored)); total-flushed >= purgeFlush {
			flush()
		}
	})
	return total, err
}
