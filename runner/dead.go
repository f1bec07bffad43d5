package runner

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

const (
	deadRetention = 30 * 24 * time.Hour
	forever       = 200 * 365 * 24 * time.Hour
	letterPage    = 200
)

// DeadLetter is a task that will not be tried again unless someone asks. Each
// service keeps its newest 100,000, up to 256 MiB, for 30 days; what goes is
// counted as dropped.
type DeadLetter struct {
	// ID names the letter; TaskID is the id that the task was deferred with.
	ID      string `json:"id"`
	TaskID  string `json:"taskId"`
	Service string `json:"service"`
	// Reason is "rejected", "unsure", "max_attempts", "max_age" or "undecodable".
	Reason string `json:"reason"`
	// Message is the service's last error, as Send worded it.
	Message  string `json:"message"`
	Attempts int    `json:"attempts"`
	// Deferred is when the task was deferred, or last retried by hand.
	Deferred time.Time `json:"deferred,omitzero"`
	Died     time.Time `json:"died"`
	// Payload may hold a shopper's data. It is nil for a damaged queue entry.
	Payload json.RawMessage `json:"payload,omitempty"`
}

// letter is the stored form of a dead letter.
type letter struct {
	Version int    `json:"v"`
	Reason  string `json:"reason"`
	Message string `json:"message"`
	Died    int64  `json:"died"`   // Unix milliseconds
	Bundle  []byte `json:"bundle"` // of the one task, or a damaged entry as it was found
}

const letterVersion = 1

func newLetter(data []byte, c *cause, keep time.Duration) backend.Letter {
	now := time.Now()
	// Marshal cannot fail for this type.
	stored, _ := json.Marshal(letter{letterVersion, c.reason, c.message, now.UnixMilli(), data})
	return backend.Letter{ID: backend.LetterID(now.Add(keep)), Data: stored}
}

// readLetter returns a letter and its task, which is nil if it cannot be read.
func readLetter(stored backend.Letter) (letter, *bundle.Task) {
	var l letter
	if err := json.Unmarshal(stored.Data, &l); err != nil || l.Version != letterVersion {
		return letter{Reason: reasonUndecodable, Message: "the dead letter is damaged or has a newer format version"}, nil
	}
	tasks, err := bundle.Decode(l.Bundle)
	if err != nil {
		return l, nil
	}
	return l, &tasks[0]
}

// DeadLetters returns up to limit of a service's dead letters in the whole fleet,
// newest first; limit is cut to 1,000, and 0 means 100. For the next page pass
// the last letter's ID as after, and for the first "".
func (r *Runner) DeadLetters(ctx context.Context, service, after string, limit int) ([]DeadLetter, error) {
	stored, err := r.store.Letters(ctx, service, cmp.Or(after, backend.LastID), min(cmp.Or(max(limit, 0), 100), 1000))
	if err != nil {
		return nil, fmt.Errorf("runner: list dead letters: %w", err)
	}
	letters := make([]DeadLetter, len(stored))
	for i, s := range stored {
		l, t := readLetter(s)
		d := DeadLetter{ID: s.ID, Service: service, Reason: l.Reason, Message: l.Message, Died: time.UnixMilli(l.Died).UTC()}
		if t != nil {
			d.TaskID, d.Attempts, d.Deferred = t.ID, t.Attempts, time.UnixMilli(t.Since).UTC()
			if json.Valid(t.Payload) {
				d.Payload = t.Payload
			}
		}
		letters[i] = d
	}
	return letters, nil
}

// RetryDead queues the named dead letters of a service again, and returns how
// many. Each task keeps its id, and its attempts and age start anew. The service
// need not be registered in this process. Damaged queue entries stay where they are.
func (r *Runner) RetryDead(ctx context.Context, service string, ids ...string) (int, error) {
	return r.retry(ctx, service, r.namedLetters(ctx, service, ids))
}

// RetryAllDead is [Runner.RetryDead] for all of a service's dead letters.
func (r *Runner) RetryAllDead(ctx context.Context, service string) (int, error) {
	return r.retry(ctx, service, r.allLetters(ctx, service))
}

// PurgeDead deletes the named dead letters of a service, and returns how many.
// They are counted as dropped.
func (r *Runner) PurgeDead(ctx context.Context, service string, ids ...string) (int, error) {
	return r.purge(ctx, service, r.namedLetters(ctx, service, ids))
}

// PurgeAllDead is [Runner.PurgeDead] for all of a service's dead letters.
func (r *Runner) PurgeAllDead(ctx context.Context, service string) (int, error) {
	return r.purge(ctx, service, r.allLetters(ctx, service))
}

// pages yields dead letters a page at a time. An error ends it.
type pages = iter.Seq2[[]backend.Letter, error]

func (r *Runner) namedLetters(ctx context.Context, service string, ids []string) pages {
	return func(yield func([]backend.Letter, error) bool) {
		for _, id := range ids {
			page, err := r.store.Letters(ctx, service, id+backend.LastID, 1)
			if (err != nil || len(page) == 1 && page[0].ID == id) && !yield(page, err) {
				return
			}
		}
	}
}

// allLetters walks from new to old, so a task that dies again meanwhile is not met twice.
func (r *Runner) allLetters(ctx context.Context, service string) pages {
	return func(yield func([]backend.Letter, error) bool) {
		for before := backend.LastID; ; {
			page, err := r.store.Letters(ctx, service, before, letterPage)
			if err == nil && len(page) == 0 || !yield(page, err) || err != nil {
				return
			}
			before = page[len(page)-1].ID
		}
	}
}

func (r *Runner) retry(ctx context.Context, service string, letters pages) (total int, _ error) {
	for page, readErr := range letters {
		revived, putErr := r.revive(ctx, service, page)
		n, err := r.store.Remove(context.WithoutCancel(ctx), service, revived)
		total += n
		if err := errors.Join(readErr, putErr, err); err != nil {
			return total, fmt.Errorf("runner: retry dead letters: %w", err)
		}
	}
	return total, nil
}

func (r *Runner) purge(ctx context.Context, service string, letters pages) (total int, _ error) {
	for page, readErr := range letters {
		n, err := r.store.Remove(context.WithoutCancel(ctx), service, page)
		total += n
		r.countGone(service, reasonPurged, n)
		if err := errors.Join(readErr, err); err != nil {
			return total, fmt.Errorf("runner: purge dead letters: %w", err)
		}
	}
	return total, nil
}

// revive queues the letters that can be read, and returns those.
func (r *Runner) revive(ctx context.Context, service string, page []backend.Letter) ([]backend.Letter, error) {
	var revived []backend.Letter
	var tasks []*bundle.Task
	now, size := time.Now(), 0
	for i, stored := range page {
		if _, t := readLetter(stored); t != nil {
			t.Since, t.Attempts, t.Backoff = now.UnixMilli(), 0, 0
			tasks = append(tasks, t)
			revived = append(revived, stored)
			size += t.Size()
		}
		if len(tasks) == 0 || size < minBundleBytes && i < len(page)-1 {
			continue
		}
		b := &backend.Bundle{Service: service, Data: bundle.Encode(tasks), Tasks: len(tasks), Oldest: now}
		if _, err := r.store.Put(ctx, []*backend.Bundle{b}, r.cfg.Queue != nil); err != nil {
			return revived[:len(revived)-len(tasks)], fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		tasks, size = nil, 0
	}
	return revived, nil
}

// bury stores dead letters, and counts those that had to go.
func (r *Runner) bury(ctx context.Context, service string, letters []backend.Letter, durable bool) error {
	trimmed, err := r.store.AddLetters(ctx, service, letters, durable)
	r.countTrimmed(service, trimmed)
	return err
}

func (r *Runner) expireLetters(ctx context.Context) {
	for _, l := range r.allLanes() {
		_ = r.bury(ctx, l.name, nil, false) // The store reports its own outages.
	}
}

func (r *Runner) handOnLetters(ctx context.Context) {
	r.store.PromoteLetters(ctx, r.countTrimmed)
}

func (r *Runner) countTrimmed(service string, t backend.Trimmed) {
	r.countGone(service, reasonDeadExpired, t.Expired)
	r.countGone(service, reasonDeadEvicted, t.Evicted)
}

func (r *Runner) countGone(service, reason string, n int) {
	if n > 0 {
		r.ledger.account(service).add(counter{string(FateDropped), reason}, n)
	}
}
