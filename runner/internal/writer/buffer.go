package writer

import (
	"cmp"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	// maxBufferBytes bounds the fresh tasks that wait to be written. Past it, some are dropped.
	maxBufferBytes = 64 << 20
	// retryDelay is how long a service's tasks wait after no queue took them.
	retryDelay = 250 * time.Millisecond
)

// buffer holds the tasks that wait to be written. It keeps each service's apart, so
// that a service whose queue is full delays no other. The writer's mutex guards it.
type buffer struct {
	services []*serviceBuffer
}

type serviceBuffer struct {
	service *model.Service
	leased  model.List // still safe in their bundles, and never dropped
	fresh   model.List
	retryAt time.Time // zero unless the last write was refused
}

func (s *serviceBuffer) memSize() int { return s.leased.MemSize() + s.fresh.MemSize() }

func (s *serviceBuffer) refused() bool { return !s.retryAt.IsZero() }

func (b *buffer) of(service *model.Service) *serviceBuffer {
	for _, s := range b.services {
		if s.service == service {
			return s
		}
	}
	b.services = append(b.services, &serviceBuffer{service: service})
	return b.services[len(b.services)-1]
}

// add takes tasks, and returns those that must be dropped to stay within the limit.
func (b *buffer) add(tasks []*model.Task) (shed []*model.Task) {
	for _, t := range tasks {
		if s := b.of(t.Service); t.Leased() {
			s.leased.Push(t)
		} else {
			s.fresh.Push(t)
		}
	}
	excess := -maxBufferBytes
	for _, s := range b.services {
		excess += s.fresh.MemSize()
	}
	for excess > 0 {
		t := b.nextToShed().fresh.Pop()
		shed, excess = append(shed, t), excess-t.MemSize()
	}
	return shed
}

// nextToShed returns the service with the lowest priority, and of those the
// largest. It chooses among services whose writes are refused, if there are any.
func (b *buffer) nextToShed() *serviceBuffer {
	services := slices.DeleteFunc(slices.Clone(b.services), func(s *serviceBuffer) bool { return s.fresh.Len() == 0 })
	if slices.ContainsFunc(services, (*serviceBuffer).refused) {
		services = slices.DeleteFunc(services, func(s *serviceBuffer) bool { return !s.refused() })
	}
	return slices.MinFunc(services, func(x, y *serviceBuffer) int {
		return cmp.Or(cmp.Compare(x.fresh.LowestPriority(), y.fresh.LowestPriority()), cmp.Compare(y.fresh.MemSize(), x.fresh.MemSize()))
	})
}

// take returns the tasks for one write, in equal parts from the services that
// are not waiting to retry.
func (b *buffer) take(bytes int, now time.Time) (tasks []*model.Task) {
	ready := slices.DeleteFunc(slices.Clone(b.services), func(s *serviceBuffer) bool { return s.memSize() == 0 || now.Before(s.retryAt) })
	for _, s := range ready {
		take := (*model.List).Take
		if s.service.Ordered {
			take = (*model.List).TakeOldest
		}
		tasks = slices.Concat(tasks, take(&s.leased, bytes/len(ready)), take(&s.fresh, bytes/len(ready)))
	}
	return tasks
}

// takeAhead returns the waiting tasks of the commits' ordered services, which must be stored first.
func (b *buffer) takeAhead(commits []*model.Task, now time.Time) (tasks []*model.Task) {
	for _, s := range b.services {
		mine := func(t *model.Task) bool { return t.Service == s.service }
		if s.service.Ordered && s.fresh.Len() > 0 && !now.Before(s.retryAt) && slices.ContainsFunc(commits, mine) {
			tasks = append(tasks, s.fresh.TakeOldest(s.fresh.MemSize())...)
		}
	}
	return tasks
}

// pushFront takes back the tasks that a write could not store, and delays their
// services' next write.
func (b *buffer) pushFront(refused []*model.Task, now time.Time) {
	for _, s := range b.services {
		var mine []*model.Task
		mine, refused = model.Partition(refused, func(t *model.Task) bool { return t.Service == s.service })
		leased, fresh := model.Partition(mine, (*model.Task).Leased)
		s.leased.PushFront(leased)
		s.fresh.PushFront(fresh)
		switch {
		case len(mine) > 0:
			s.retryAt = now.Add(retryDelay)
		case !now.Before(s.retryAt):
			s.retryAt = time.Time{}
		}
	}
}

func (b *buffer) takeAll() (tasks []*model.Task) {
	for _, s := range b.services {
		tasks = slices.Concat(tasks, s.leased.TakeAll(), s.fresh.TakeAll())
	}
	return tasks
}

func (b *buffer) empty() bool {
	return !slices.ContainsFunc(b.services, func(s *serviceBuffer) bool { return s.memSize() > 0 })
}

// writable returns the bytes of the services whose last write was not refused.
func (b *buffer) writable() (bytes int) {
	for _, s := range b.services {
		if !s.refused() {
			bytes += s.memSize()
		}
	}
	return bytes
}
