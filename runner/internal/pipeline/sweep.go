package pipeline

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/erasure"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/order"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// A sweep reads the queue again while a bundle of the shopper's is leased. During an
// outage a bundle is leased only for a probe, and then comes back as it was.
const (
	sweepPasses = 3
	sweepPause  = time.Second
)

// Erased counts what a sweep found of one service. Package runner documents the fields.
type Erased struct {
	Tasks, DeadLetters, Held, Unchecked int
	Opaque                              bool
}

// sweep removes one shopper from what is stored of one service.
type sweep struct {
	Erased
	process *Process
	service *model.Service
	exit    *exit
	about   func(payload []byte) erasure.Shopper
	sought  erasure.Shopper
	set     *erasure.Set
	// logInUse says that the log's entries may hold tasks that were sent, which a replacement would repeat.
	logInUse bool
}

func (s *sweep) run(ctx context.Context) error {
	// Letters come first, because one that is retried meanwhile moves to the queue.
	var lettersErr error
	s.DeadLetters, lettersErr = s.process.dead.Forget(ctx, s.service.Name, func(l deadletter.Letter) bool { return s.matches(l.Task) })
	uncheckedLetters := s.Unchecked

	// A log keeps an entry until all its tasks are sent, so a reader must first store the rest.
	resume, paused := order.Pause(ctx, s.process.queue, s.service)
	defer resume()
	s.logInUse = !paused
	defer s.exit.keys.Flush(context.WithoutCancel(ctx))
	for pass := 1; ; pass++ {
		s.Held, s.Unchecked = 0, uncheckedLetters
		err := s.process.queue.Scan(ctx, s.service.Name, s.rewrite)
		if err != nil || s.Held == 0 || pass == sweepPasses || !syncx.Sleep(ctx, sweepPause) {
			return errors.Join(lettersErr, err)
		}
	}
}

// matches reports whether a task is the shopper's, and counts one that cannot tell. t is nil if it is damaged.
// The task's age does not matter: a scheduled one of an earlier release does not say when it was deferred.
func (s *sweep) matches(t *bundle.Task) bool {
	var whom erasure.Shopper
	if t != nil {
		whom = s.about(t.Payload)
	}
	if s.set.Has(whom, 0) {
		return true
	}
	if !whom.Comparable(s.sought) {
		s.Unchecked++
	}
	return false
}

// rewrite takes the shopper's tasks out of a bundle.
func (s *sweep) rewrite(b *backend.Bundle, replace backend.Replace) error {
	stored, err := bundle.Decode(b.Data)
	if err != nil {
		s.Unchecked += b.Tasks
		return nil //nolint:nilerr // The entry is counted, and its reader deals with it.
	}
	var theirs []bundle.Task
	rest := make([]*bundle.Task, 0, len(stored))
	for i := range stored {
		if s.matches(&stored[i]) {
			theirs = append(theirs, stored[i])
		} else {
			rest = append(rest, &stored[i])
		}
	}
	if len(theirs) == 0 || b.Ordered && s.logInUse {
		s.Held += len(theirs)
		return nil
	}
	var with *backend.Bundle
	if len(rest) > 0 {
		with = &backend.Bundle{Data: bundle.Encode(rest), Tasks: len(rest), Oldest: time.UnixMilli(slices.MinFunc(rest, bundle.Compare).Since)}
	}
	replaced, err := replace(with)
	if replaced {
		s.exit.End(s.service.Tasks(theirs, nil), model.Dropped, model.ReasonForgotten)
		s.Tasks += len(theirs)
	} else if err == nil {
		s.Held += len(theirs)
	}
	return err
}
