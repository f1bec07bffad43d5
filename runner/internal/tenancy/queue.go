package tenancy

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// The methods of this file pass each operation on under the name of the service's queue.

func (q *Queue) do(ctx context.Context, service string, op func(name string) error) error {
	d, err := q.decide(ctx, service)
	if err != nil {
		return err
	}
	return op(d.name)
}

func ask[T any](ctx context.Context, q *Queue, service string, op func(name string) (T, error)) (result T, err error) {
	err = q.do(ctx, service, func(name string) (err error) {
		result, err = op(name)
		return err
	})
	return result, err
}

// Put implements [backend.Queue].
func (q *Queue) Put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	for _, b := range bundles {
		d, err := q.decide(ctx, b.Service)
		if err != nil {
			return bundles, err
		}
		defer func(service string) { b.Service = service }(b.Service)
		b.Service = d.name
	}
	return q.Queue.Put(ctx, bundles)
}

// Consume implements [backend.Queue].
func (q *Queue) Consume(ctx context.Context, service string, w backend.Window, handle backend.Handler) {
	q.follow(ctx, service, func(ctx context.Context, name string) {
		q.Queue.Consume(ctx, name, w, func(ctx context.Context, b *backend.Bundle) error {
			renamed := *b
			renamed.Service = service
			return handle(ctx, &renamed)
		})
	})
}

// Watch implements [backend.Queue].
func (q *Queue) Watch(ctx context.Context, service string, wake chan<- struct{}) {
	q.follow(ctx, service, func(ctx context.Context, name string) { q.Queue.Watch(ctx, name, wake) })
}

// Add implements [backend.Queue].
func (q *Queue) Add(ctx context.Context, d backend.Delta) error {
	return q.do(ctx, d.Service, func(name string) error {
		d.Service = name
		return q.Queue.Add(ctx, d)
	})
}

// Accounts implements [backend.Queue]. It shows a side queue that this process
// uses in place of the service's own.
func (q *Queue) Accounts(ctx context.Context) (map[string]backend.Account, error) {
	accounts, err := q.Queue.Accounts(ctx)
	for service := range *q.routes.Load() {
		if err != nil {
			return nil, err
		}
		err = q.do(ctx, service, func(name string) error {
			if name != service {
				accounts[service] = accounts[name]
				delete(accounts, name)
			}
			return nil
		})
	}
	return accounts, err
}

// Heads implements [backend.Queue].
func (q *Queue) Heads(ctx context.Context, service string) (backend.Heads, error) {
	return ask(ctx, q, service, func(name string) (backend.Heads, error) { return q.Queue.Heads(ctx, name) })
}

// Purge implements [backend.Queue].
func (q *Queue) Purge(ctx context.Context, service string) (int, error) {
	return ask(ctx, q, service, func(name string) (int, error) { return q.Queue.Purge(ctx, name) })
}

// Entries implements [backend.Queue].
func (q *Queue) Entries(ctx context.Context, service string, limit int) ([]backend.Entry, error) {
	return ask(ctx, q, service, func(name string) ([]backend.Entry, error) { return q.Queue.Entries(ctx, name, limit) })
}

// Fetch implements [backend.Queue].
func (q *Queue) Fetch(ctx context.Context, service string, ids []string) ([][]byte, error) {
	return ask(ctx, q, service, func(name string) ([][]byte, error) { return q.Queue.Fetch(ctx, name, ids) })
}

// Delete implements [backend.Queue].
func (q *Queue) Delete(ctx context.Context, service string, ids []string) error {
	return q.do(ctx, service, func(name string) error { return q.Queue.Delete(ctx, name, ids) })
}

// AddLetters implements [backend.Queue].
func (q *Queue) AddLetters(ctx context.Context, service string, letters []backend.Letter) (backend.Trimmed, error) {
	return ask(ctx, q, service, func(name string) (backend.Trimmed, error) { return q.Queue.AddLetters(ctx, name, letters) })
}

// Letters implements [backend.Queue].
func (q *Queue) Letters(ctx context.Context, service, before string, limit int) ([]backend.Letter, error) {
	return ask(ctx, q, service, func(name string) ([]backend.Letter, error) { return q.Queue.Letters(ctx, name, before, limit) })
}

// Remove implements [backend.Queue].
func (q *Queue) Remove(ctx context.Context, service string, ids []string) (int, error) {
	return ask(ctx, q, service, func(name string) (int, error) { return q.Queue.Remove(ctx, name, ids) })
}

// Advance implements [backend.Queue].
func (q *Queue) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	return ask(ctx, q, service, func(name string) (map[string]int64, error) { return q.Queue.Advance(ctx, name, versions, ttl) })
}

// Forget implements [backend.Queue].
func (q *Queue) Forget(ctx context.Context, service string, keys []string, expiringWithin time.Duration) error {
	return q.do(ctx, service, func(name string) error { return q.Queue.Forget(ctx, name, keys, expiringWithin) })
}

// Claim implements [backend.Queue].
func (q *Queue) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	return ask(ctx, q, service, func(name string) ([]string, error) { return q.Queue.Claim(ctx, name, claims) })
}

// Release implements [backend.Queue].
func (q *Queue) Release(ctx context.Context, service string, claims []backend.Claim) error {
	return q.do(ctx, service, func(name string) error { return q.Queue.Release(ctx, name, claims) })
}

// Reserve implements [backend.Queue].
func (q *Queue) Reserve(ctx context.Context, service string, length time.Duration) (time.Duration, error) {
	return ask(ctx, q, service, func(name string) (time.Duration, error) { return q.Queue.Reserve(ctx, name, length) })
}
