package tiers

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/postlude-dev/postlude/internal/smallsort"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

const letterPage = 200

// AddLetters stores letters in the best tier that takes them. If durable is set, memory
// is not tried.
func (s *Stack) AddLetters(ctx context.Context, service string, letters []backend.Letter, durable bool) (backend.Trimmed, error) {
	return s.addLetters(ctx, s.usable(durable), service, letters)
}

func (s *Stack) addLetters(ctx context.Context, tiers []*tier, service string, letters []backend.Letter) (trimmed backend.Trimmed, err error) {
	err = s.first(ctx, tiers, service, func(ctx context.Context, t *tier, name string) error {
		trimmed, err = t.queue.AddLetters(ctx, name, letters)
		return err
	})
	return trimmed, err
}

// Letters lists the letters of all tiers. It fails if the top one cannot be read.
func (s *Stack) Letters(ctx context.Context, service, before string, limit int) ([]backend.Letter, error) {
	var all []backend.Letter
	for i, t := range s.tiers {
		letters, err := t.letters(ctx, service, before, limit)
		if err != nil && i == 0 && !errors.Is(err, backend.ErrNotOpen) {
			return nil, err
		}
		all = append(all, letters...)
	}
	smallsort.Func(all, func(a, b backend.Letter) int { return cmp.Compare(b.ID, a.ID) })
	all = slices.CompactFunc(all, func(a, b backend.Letter) bool { return a.ID == b.ID })
	return all[:min(len(all), limit)], nil
}

// Remove deletes letters from every tier.
func (s *Stack) Remove(ctx context.Context, service string, letters []backend.Letter) (int, error) {
	total := 0
	var errs []error
	for _, t := range s.tiers {
		if total < len(letters) {
			n, err := t.remove(ctx, service, letters)
			total += n
			errs = append(errs, err)
		}
	}
	return total, errors.Join(errs...)
}

// PromoteLetters moves the letters of lower tiers to better ones, as far as those
// take them, and reports the letters that were trimmed to make room.
func (s *Stack) PromoteLetters(ctx context.Context, trimmed func(service string, t backend.Trimmed)) {
	for i := 1; i < len(s.tiers); i++ {
		from := s.tiers[i]
		accounts, _ := from.accounts(ctx) // What cannot be read now is moved next time.
		for service, a := range accounts {
			for left := a.Letters; left > 0; left -= letterPage {
				letters, err := from.letters(ctx, service, backend.LastID, letterPage)
				if err != nil {
					break
				}
				t, err := s.addLetters(ctx, s.tiers[:i], service, letters)
				if err != nil {
					break
				}
				trimmed(service, t)
				if _, err := from.remove(ctx, service, letters); err != nil {
					break
				}
			}
		}
	}
}

func (t *tier) letters(ctx context.Context, service, before string, limit int) ([]backend.Letter, error) {
	return run(ctx, t, timeout, service, func(ctx context.Context, name string) ([]backend.Letter, error) {
		return t.queue.Letters(ctx, name, before, limit)
	})
}

func (t *tier) remove(ctx context.Context, service string, letters []backend.Letter) (int, error) {
	ids := make([]string, len(letters))
	for i, l := range letters {
		ids[i] = l.ID
	}
	return run(ctx, t, timeout, service, func(ctx context.Context, name string) (int, error) { return t.queue.Remove(ctx, name, ids) })
}
