package memqueue

import (
	"context"
	"maps"
	"slices"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Scan implements [backend.Queue].
func (q *Queue) Scan(_ context.Context, name string, visit func(*backend.Bundle, backend.Replace) error) error {
	var stored []*backend.Bundle
	q.with(name, func(s *service) {
		stored = slices.AppendSeq(slices.Clone(s.waiting), maps.Keys(s.leased))
		for _, e := range s.log {
			stored = append(stored, e.Bundle)
		}
	})
	for _, b := range stored {
		replace := func(with *backend.Bundle) (replaced bool, _ error) {
			q.with(name, func(s *service) { replaced = s.replace(b, with) })
			return replaced, nil
		}
		if err := visit(&backend.Bundle{Service: name, Data: b.Data, Tasks: b.Tasks, Oldest: b.Oldest, Ordered: b.Ordered}, replace); err != nil {
			return err
		}
	}
	return nil
}

func (s *service) replace(old, with *backend.Bundle) bool {
	add := s.enqueue
	if i := slices.Index(s.waiting, old); i >= 0 {
		s.waiting = slices.Delete(s.waiting, i, i+1)
	} else if i := slices.IndexFunc(s.log, func(e logEntry) bool { return e.Bundle == old }); i >= 0 {
		s.log, add = slices.Delete(s.log, i, i+1), s.appendLog
	} else {
		return false
	}
	if s.count(old, -1); with != nil {
		b := *old
		b.Data, b.Tasks, b.Oldest = with.Data, with.Tasks, with.Oldest
		s.count(&b, 1)
		add(&b)
	}
	return true
}
