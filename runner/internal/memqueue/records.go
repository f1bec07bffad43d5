package memqueue

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

func (s *service) find(id string) (int, bool) {
	return slices.BinarySearchFunc(s.letters, id, func(l backend.Letter, id string) int { return cmp.Compare(l.ID, id) })
}

// AddLetters implements [backend.Queue].
func (q *Queue) AddLetters(_ context.Context, name string, letters []backend.Letter) (t backend.Trimmed, _ error) {
	q.with(name, func(s *service) {
		for _, l := range letters {
			if i, found := s.find(l.ID); !found {
				s.letters = slices.Insert(s.letters, i, l)
				s.letterBytes += len(l.Data)
			}
		}
		t.Expired, _ = s.find(backend.FirstID(time.Now()))
		gone := 0
		for ; gone < t.Expired || len(s.letters)-gone > backend.MaxLetters || s.letterBytes > maxLetterBytes; gone++ {
			s.letterBytes -= len(s.letters[gone].Data)
		}
		t.Evicted = gone - t.Expired
		s.letters = slices.Delete(s.letters, 0, gone)
	})
	return t, nil
}

// Letters implements [backend.Queue].
func (q *Queue) Letters(_ context.Context, name, before string, limit int) (page []backend.Letter, _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if s := q.services[name]; s != nil {
		end, _ := s.find(before)
		page = slices.Clone(s.letters[max(end-limit, 0):end])
		slices.Reverse(page)
	}
	return page, nil
}

// Remove implements [backend.Queue].
func (q *Queue) Remove(_ context.Context, name string, ids []string) (n int, _ error) {
	q.with(name, func(s *service) {
		for _, id := range ids {
			if i, found := s.find(id); found {
				s.letterBytes -= len(s.letters[i].Data)
				s.letters = slices.Delete(s.letters, i, i+1)
				n++
			}
		}
	})
	return n, nil
}

// Add implements [backend.Queue]. Its answer is never lost, so no delta comes twice.
func (q *Queue) Add(_ context.Context, d backend.Delta) error {
	q.with(d.Service, func(s *service) {
		for name, n := range d.Counts {
			s.account.Counts[name] += n
		}
		if d.LastError != "" {
			s.account.LastError, s.account.LastErrorAt = d.LastError, d.LastErrorAt
		}
	})
	return nil
}

// Accounts implements [backend.Queue].
func (q *Queue) Accounts(context.Context) (map[string]backend.Account, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	accounts := map[string]backend.Account{}
	for name, s := range q.services {
		a := s.account
		a.Counts, a.Letters = maps.Clone(a.Counts), int64(len(s.letters))
		a.SetOldest(s.heads())
		for _, b := range s.waiting {
			if b.Scheduled(time.Now()) {
				a.Scheduled += int64(b.Tasks)
			}
		}
		a.Tasks -= a.Scheduled
		accounts[name] = a
	}
	return accounts, nil
}
