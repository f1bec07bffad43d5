package memqueue

import (
	"context"
	"slices"
	"strconv"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

type logEntry struct {
	*backend.Bundle
	id string
}

func (s *service) appendLog(b *backend.Bundle) {
	i := len(s.log)
	for i > 0 && s.log[i-1].Oldest.After(b.Oldest) {
		i--
	}
	s.logged++
	s.log = slices.Insert(s.log, i, logEntry{b, strconv.Itoa(s.logged)})
}

// Entries implements [backend.Queue].
func (q *Queue) Entries(_ context.Context, name string, limit int) (entries []backend.Entry, _ error) {
	q.with(name, func(s *service) {
		for _, e := range s.log[:min(limit, len(s.log))] {
			entries = append(entries, backend.Entry{ID: e.id, Tasks: e.Tasks, Oldest: e.Oldest})
		}
	})
	return entries, nil
}

// Fetch implements [backend.Queue].
func (q *Queue) Fetch(_ context.Context, name string, ids []string) ([][]byte, error) {
	data := make([][]byte, len(ids))
	q.with(name, func(s *service) {
		for i, id := range ids {
			if at := s.findEntry(id); at >= 0 {
				data[i] = s.log[at].Data
			}
		}
	})
	return data, nil
}

// Delete implements [backend.Queue].
func (q *Queue) Delete(_ context.Context, name string, ids []string) error {
	q.with(name, func(s *service) {
		for _, id := range ids {
			if at := s.findEntry(id); at >= 0 {
				s.count(s.log[at].Bundle, -1)
				s.log = slices.Delete(s.log, at, at+1)
			}
		}
	})
	return nil
}

func (s *service) findEntry(id string) int {
	return slices.IndexFunc(s.log, func(e logEntry) bool { return e.id == id })
}
