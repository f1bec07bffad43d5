package runner

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/deadletter"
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

// DeadLetters returns up to limit of a service's dead letters in the whole fleet,
// newest first; limit is cut to 1,000, and 0 means 100. For the next page pass
// the last letter's ID as after, and for the first "".
func (r *Runner) DeadLetters(ctx context.Context, service, after string, limit int) ([]DeadLetter, error) {
	stored, err := r.process.DeadLetters().List(ctx, service, cmp.Or(after, backend.LastID), min(cmp.Or(max(limit, 0), 100), 1000))
	if err != nil {
		return nil, fmt.Errorf("runner: list dead letters: %w", err)
	}
	letters := make([]DeadLetter, len(stored))
	for i, l := range stored {
		letters[i] = deadLetter(service, l)
	}
	return letters, nil
}

// FindDead returns up to 1,000 of a service's dead letters that have the given id as
// their own, as their task's, or as its [Reference]. It may read all the service's letters.
func (r *Runner) FindDead(ctx context.Context, service, id string) (letters []DeadLetter, _ error) {
	for page, err := range r.process.DeadLetters().Named(ctx, service, []string{id}) {
		if err != nil {
			return nil, fmt.Errorf("runner: find dead letters: %w", err)
		}
		for _, raw := range page {
			if letters = append(letters, deadLetter(service, deadletter.Decode(raw))); len(letters) == 1000 {
				return letters, nil
			}
		}
	}
	return letters, nil
}

func deadLetter(service string, l deadletter.Letter) DeadLetter {
	d := DeadLetter{ID: l.ID, Service: service, Reason: l.Reason, Message: l.Message, Died: l.Died.UTC()}
	if t := l.Task; t != nil {
		d.TaskID, d.Attempts, d.Deferred = t.ID, t.Attempts, time.UnixMilli(t.Since).UTC()
		if json.Valid(t.Payload) {
			d.Payload = t.Payload
		}
	}
	return d
}

// RetryDead queues the named dead letters of a service again, and returns how
// many. The ids are read as by [Runner.FindDead]. Each task keeps its id,
// and its attempts and age start anew. The service
// need not be registered in this process. Damaged queue entries stay where they are.
func (r *Runner) RetryDead(ctx context.Context, service string, ids ...string) (int, error) {
	return r.retryDead(ctx, service, r.process.DeadLetters().Named(ctx, service, ids))
}

// RetryAllDead is [Runner.RetryDead] for all of a service's dead letters.
func (r *Runner) RetryAllDead(ctx context.Context, service string) (int, error) {
	return r.retryDead(ctx, service, r.process.DeadLetters().All(ctx, service))
}

// PurgeDead deletes the named dead letters of a service, and returns how many.
// They are counted as dropped.
func (r *Runner) PurgeDead(ctx context.Context, service string, ids ...string) (int, error) {
	return r.purgeDead(ctx, service, r.process.DeadLetters().Named(ctx, service, ids))
}

// PurgeAllDead is [Runner.PurgeDead] for all of a service's dead letters.
func (r *Runner) PurgeAllDead(ctx context.Context, service string) (int, error) {
	return r.purgeDead(ctx, service, r.process.DeadLetters().All(ctx, service))
}

func (r *Runner) retryDead(ctx context.Context, service string, letters deadletter.Selection) (int, error) {
	n, err := r.process.DeadLetters().Retry(ctx, service, letters)
	if err != nil {
		err = fmt.Errorf("runner: retry dead letters: %w", err)
	}
	return n, err
}

func (r *Runner) purgeDead(ctx context.Context, service string, letters deadletter.Selection) (int, error) {
	n, err := r.process.DeadLetters().Purge(ctx, service, letters)
	if err != nil {
		err = fmt.Errorf("runner: purge dead letters: %w", err)
	}
	return n, err
}

// PurgeQueue deletes the waiting and scheduled tasks of a service, and returns how
// many. They are counted as dropped. Tasks that a process is working on stay.
func (r *Runner) PurgeQueue(ctx context.Context, service string) (int, error) {
	n, err := r.process.Purge(ctx, service)
	if err != nil {
		err = fmt.Errorf("runner: purge the queue: %w", err)
	}
	return n, err
}
