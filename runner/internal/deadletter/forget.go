package deadletter

import (
	"context"
	"slices"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Forget deletes those of a service's letters that match, and returns how many.
func (s *Store) Forget(ctx context.Context, service string, match func(Letter) bool) (int, error) {
	n, err := s.remove(ctx, service, s.All(ctx, service), func(page []backend.Letter) ([]backend.Letter, error) {
		return slices.DeleteFunc(slices.Clone(page), func(raw backend.Letter) bool { return !match(Decode(raw)) }), nil
	})
	s.Ledger.CountDropped(service, model.ReasonForgotten, n)
	return n, err
}
