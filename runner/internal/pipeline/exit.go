package pipeline

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/history"
	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

// exit is the [model.Sink] of a service: every task that is stored or ends passes through it.
type exit struct {
	process *Process
	account *stats.Account
	keys    *keys.Keys
}

// newExit makes an exit the sink of s.
func (p *Process) newExit(s *model.Service) *exit {
	e := &exit{process: p, account: p.ledger.Account(s.Name), keys: keys.New(s, p.queue)}
	s.Sink = e
	return e
}

// Store implements [model.Sink].
func (e *exit) Store(tasks []*model.Task) { e.process.writer.Add(tasks) }

// End implements [model.Sink].
func (e *exit) End(tasks []*model.Task, fate model.Fate, reason string) {
	if len(tasks) == 0 {
		return
	}
	if reason == model.ReasonShutdown {
		e.process.lostAtShutdown.Add(int64(len(tasks)))
	}
	e.account.End(fate, reason, len(tasks))
	e.process.hook.Add(tasks, fate, reason)
	e.process.history.Add(history.Record{State: string(fate), Reason: reason}, tasks)
	e.keys.Ended(tasks, fate)
	for _, t := range tasks {
		t.Release()
	}
}

// Writing implements [model.Sink]. Another process must know that a task is superseded,
// and that its key is free, before it can read the task.
func (e *exit) Writing(ctx context.Context, tasks []*model.Task) {
	if tasks[0].Cause != nil {
		e.keys.Dying(tasks, deadletter.Retention)
	}
	e.keys.Flush(ctx)
}

// Written implements [model.Sink].
func (e *exit) Written(ctx context.Context, tasks []*model.Task, began time.Time) {
	// Publish a committed task's keys only after its write succeeds: a refused task must supersede nothing.
	keyed := false
	for i, t := range tasks {
		if t.Commit != nil && t.Keys != "" {
			e.keys.Deferred(tasks[i : i+1])
			keyed = true
		}
	}
	if keyed {
		e.keys.Flush(ctx)
	}
	for rest := tasks; len(rest) > 0; {
		first, n := rest[0], 1
		for n < len(rest) && rest[n].Leased() == first.Leased() && rest[n].Due.Equal(first.Due) {
			n++
		}
		switch {
		case first.Scheduled():
			e.process.history.Add(history.Record{State: history.Scheduled, At: began, Due: first.Due}, rest[:n])
		case !first.Leased():
			e.process.history.Add(history.Record{State: history.Queued, At: began}, rest[:n])
		}
		rest = rest[n:]
	}
	for _, t := range tasks {
		t.Release()
	}
}

// skip counts something that was not sent on purpose. t, which may be nil, has the
// ids under which the history records it.
func (e *exit) skip(reason string, t *model.Task) {
	if e.account.Skip(reason); t != nil {
		e.process.history.Add(history.Record{State: history.Skipped, Reason: reason}, []*model.Task{t})
	}
}

// damaged stores a queue entry that cannot be decoded as a dead letter.
func (e *exit) damaged(ctx context.Context, service string, entry []byte, why error, durable bool) error {
	err := e.process.dead.AddDamaged(ctx, service, entry, why, durable)
	if err == nil {
		e.account.End(model.Dead, model.ReasonUndecodable, 1)
	}
	return err
}
