package retry

import "github.com/postlude-dev/postlude/runner/internal/model"

// Plan says where tasks go next. Stages fill it in, and the runner carries it out.
type Plan struct {
	// Delivered and Dropped have ended.
	Delivered []*model.Task
	Dropped   []Drop
	// Store go to the writer: as dead letters if they have a Cause, else to the queue.
	Store []*model.Task
	// Resend go back to the front of the dispatcher.
	Resend []*model.Task

	// Failed counts the tasks whose call failed, and Failure is one of their errors.
	Failed  int
	Failure error
}

// Drop is tasks that are dropped for one reason.
type Drop struct {
	Reason string
	Tasks  []*model.Task
}

// Drop ends tasks without delivering them.
func (p *Plan) Drop(reason string, tasks ...*model.Task) {
	switch last := len(p.Dropped) - 1; {
	case len(tasks) == 0:
	case last >= 0 && p.Dropped[last].Reason == reason:
		p.Dropped[last].Tasks = append(p.Dropped[last].Tasks, tasks...)
	default:
		p.Dropped = append(p.Dropped, Drop{reason, append([]*model.Task(nil), tasks...)})
	}
}

// RequeueOrDrop queues tasks that cannot be delivered now. Where the operator
// chose ON_OPEN=drop, it drops them for the given reason.
func (p *Plan) RequeueOrDrop(reason string, tasks ...*model.Task) {
	for _, t := range tasks {
		if t.Droppable() {
			p.Drop(reason, t)
		} else {
			p.Store = append(p.Store, t)
		}
	}
}

// DeadLetter makes dead letters of tasks.
func (p *Plan) DeadLetter(cause *model.Cause, tasks ...*model.Task) {
	for _, t := range tasks {
		t.Cause = cause
	}
	p.Store = append(p.Store, tasks...)
}

func (p *Plan) fail(err error, n int) {
	p.Failed, p.Failure = p.Failed+n, err
}
