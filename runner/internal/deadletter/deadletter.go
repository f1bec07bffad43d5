// Package deadletter stores the tasks that will not be tried again, and lets the
// operator list, retry and purge them.
package deadletter

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const (
	// Retention is how long a dead letter is kept.
	Retention = 30 * 24 * time.Hour
	forever   = 200 * 365 * 24 * time.Hour
	pageSize  = 200
)

// Store keeps the dead letters of all services. It is safe for concurrent use.
type Store struct {
	Queue *tiers.Stack
	// Durable says that a retried task must not go to memory.
	Durable bool
	// Ledger counts the letters that are purged, expire or are evicted.
	Ledger *stats.Ledger
	// Retried is told of the tasks that are queued again, and when their write began.
	Retried func(service string, tasks []*bundle.Task, began time.Time)
	// Purged is told of the tasks whose letters are purged.
	Purged func(service string, tasks []*bundle.Task)
}

// Add stores tasks of one service, each with its Cause. If durable is set, it does not use memory.
func (s *Store) Add(ctx context.Context, tasks []*model.Task, durable bool) error {
	letters := make([]backend.Letter, len(tasks))
	for i, t := range tasks {
		letters[i] = encode(bundle.EncodePlain([]*bundle.Task{&t.Task}), t.Cause, Retention)
	}
	return s.add(ctx, tasks[0].Service.Name, letters, durable)
}

// AddDamaged stores a queue entry that cannot be decoded. Its letter never expires.
func (s *Store) AddDamaged(ctx context.Context, service string, entry []byte, why error, durable bool) error {
	letter := encode(entry, &model.Cause{Reason: model.ReasonUndecodable, Message: why.Error()}, forever)
	return s.add(ctx, service, []backend.Letter{letter}, durable)
}

// Expire deletes a service's letters that are past their retention.
func (s *Store) Expire(ctx context.Context, service string) {
	_ = s.add(ctx, service, nil, false) // The queue reports its own outages.
}

// Promote moves letters from fallback queues to the best queue that takes them.
func (s *Store) Promote(ctx context.Context) { s.Queue.PromoteLetters(ctx, s.countTrimmed) }

func (s *Store) add(ctx context.Context, service string, letters []backend.Letter, durable bool) error {
	trimmed, err := s.Queue.AddLetters(ctx, service, letters, durable)
	s.countTrimmed(service, trimmed)
	return err
}

func (s *Store) countTrimmed(service string, t backend.Trimmed) {
	s.Ledger.CountDropped(service, model.ReasonDeadExpired, t.Expired)
	s.Ledger.CountDropped(service, model.ReasonDeadEvicted, t.Evicted)
}

// List returns up to limit letters whose ID sorts before the given one, newest first.
func (s *Store) List(ctx context.Context, service, before string, limit int) ([]Letter, error) {
	page, err := s.Queue.Letters(ctx, service, before, limit)
	letters := make([]Letter, len(page))
	for i, raw := range page {
		letters[i] = Decode(raw)
	}
	return letters, err
}

// Selection yields dead letters a page at a time. An error ends it.
type Selection = iter.Seq2[[]backend.Letter, error]

// Named selects the letters that have one of the given ids, or whose task has it
// as its id or reference.
func (s *Store) Named(ctx context.Context, service string, ids []string) Selection {
	return func(yield func([]backend.Letter, error) bool) {
		var others []string
		var page, named []backend.Letter
		// From the highest id down, so that ids which lie close together share a read.
		for _, id := range slices.Backward(slices.Compact(slices.Sorted(slices.Values(ids)))) {
			if len(page) == 0 || id < page[len(page)-1].ID {
				if len(named) > 0 && !yield(named, nil) {
					return
				}
				var err error
				if page, err = s.Queue.Letters(ctx, service, id+backend.LastID, min(len(ids), pageSize)); err != nil {
					yield(nil, err)
					return
				}
				named = nil
			}
			if i := slices.IndexFunc(page, func(l backend.Letter) bool { return l.ID == id }); i >= 0 {
				named = append(named, page[i])
			} else {
				others = append(others, id)
			}
		}
		if len(named) > 0 && !yield(named, nil) {
			return
		}
		if len(others) > 0 {
			s.matching(ctx, service, others)(yield)
		}
	}
}

// matching reads every letter of the service.
func (s *Store) matching(ctx context.Context, service string, ids []string) Selection {
	return func(yield func([]backend.Letter, error) bool) {
		wanted := map[string]bool{}
		for _, id := range ids {
			wanted[id] = id != ""
		}
		for page, err := range s.All(ctx, service) {
			page = slices.DeleteFunc(slices.Clone(page), func(raw backend.Letter) bool {
				t := Decode(raw).Task
				return t == nil || !wanted[t.ID] && !wanted[t.Optional().Ref]
			})
			if (len(page) > 0 || err != nil) && !yield(page, err) {
				return
			}
		}
	}
}

// All selects every letter of a service. It goes from new to old, so that a
// retried task that dies again meanwhile is not selected twice.
func (s *Store) All(ctx context.Context, service string) Selection {
	return func(yield func([]backend.Letter, error) bool) {
		for before := backend.LastID; ; {
			page, err := s.Queue.Letters(ctx, service, before, pageSize)
			if err == nil && len(page) == 0 || !yield(page, err) || err != nil {
				return
			}
			before = page[len(page)-1].ID
		}
	}
}

// Retry queues the selected letters' tasks again, and returns how many. It leaves
// the letters that it cannot decode.
func (s *Store) Retry(ctx context.Context, service string, letters Selection) (int, error) {
	return s.remove(ctx, service, letters, func(page []backend.Letter) ([]backend.Letter, error) {
		return s.requeue(ctx, service, page)
	})
}

// Purge deletes the selected letters, and returns how many.
func (s *Store) Purge(ctx context.Context, service string, letters Selection) (int, error) {
	reported := func(yield func([]backend.Letter, error) bool) {
		for page, err := range letters {
			if !yield(page, err) { // The page was not deleted.
				return
			}
			s.Purged(service, tasksOf(page))
		}
	}
	n, err := s.remove(ctx, service, reported, func(page []backend.Letter) ([]backend.Letter, error) { return page, nil })
	s.Ledger.CountDropped(service, model.ReasonPurged, n)
	return n, err
}

// remove deletes the letters that choose returns for each page.
func (s *Store) remove(ctx context.Context, service string, letters Selection, choose func([]backend.Letter) ([]backend.Letter, error)) (total int, _ error) {
	for page, readErr := range letters {
		chosen, chooseErr := choose(page)
		n, err := s.Queue.Remove(context.WithoutCancel(ctx), service, chosen)
		total += n
		if err := errors.Join(readErr, chooseErr, err); err != nil {
			return total, err
		}
	}
	return total, nil
}

// requeue queues the letters that can be decoded, and returns those that it queued.
func (s *Store) requeue(ctx context.Context, service string, page []backend.Letter) (queued []backend.Letter, _ error) {
	var tasks []*bundle.Task
	now, size := time.Now(), 0
	for i, raw := range page {
		if t := Decode(raw).Task; t != nil {
			t.Since, t.Attempts, t.Backoff = now.UnixMilli(), 0, 0
			t.Flags &^= bundle.Failed | bundle.Blamed
			if t.Extra != nil {
				t.Extra.NotBefore = 0
			}
			tasks = append(tasks, t)
			queued = append(queued, raw)
			size += t.Size()
		}
		if len(tasks) == 0 || size < model.MinBundleBytes && i < len(page)-1 {
			continue
		}
		b := &backend.Bundle{Service: service, Data: bundle.Encode(tasks), Tasks: len(tasks), Oldest: now}
		if _, err := s.Queue.Put(ctx, []*backend.Bundle{b}, s.Durable); err != nil {
			return queued[:len(queued)-len(tasks)], fmt.Errorf("%w: %w", model.ErrUnavailable, err)
		}
		s.Retried(service, tasks, now)
		tasks, size = nil, 0
	}
	return queued, nil
}
