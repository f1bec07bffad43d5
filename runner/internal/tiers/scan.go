package tiers

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Scan is that of [backend.Scanner], for every tier. It reads the worst first, so
// it sees a bundle that is being promoted at least once.
func (s *Stack) Scan(ctx context.Context, service string, visit func(*backend.Bundle, backend.Replace) error) error {
	var errs []error
	for _, t := range slices.Backward(s.tiers) {
		name, err := t.router.Name(ctx, service)
		if err == nil {
			err = t.queue.Scan(ctx, name, visit)
		}
		errs = append(errs, t.named(err))
	}
	return errors.Join(errs...)
}

// Erasures is that of [backend.Fleet].
func (s *Stack) Erasures(ctx context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error) {
	top := s.tiers[0]
	return ask(ctx, top, timeout, "", func(ctx context.Context, _ string) (map[string][]byte, error) {
		return top.queue.Erasures(ctx, id, record, ttl)
	})
}
