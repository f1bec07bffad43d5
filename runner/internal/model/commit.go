package model

import "sync"

// Commit is one caller's wait for its tasks to be stored.
type Commit struct {
	resumable bool
	released  sync.WaitGroup

	mu      sync.Mutex
	refused map[*Task]error
}

// NewCommit makes tasks part of a commit. If it is resumable, the caller keeps
// the tasks that are refused, so they are not counted as dropped.
func NewCommit(tasks []*Task, resumable bool) *Commit {
	c := &Commit{resumable: resumable}
	c.released.Add(len(tasks))
	for _, t := range tasks {
		t.Commit = c
	}
	return c
}

// Refuse ends a task of a commit that cannot be stored.
func (t *Task) Refuse(why error) {
	c := t.Commit
	c.mu.Lock()
	if c.refused == nil {
		c.refused = map[*Task]error{}
	}
	c.refused[t] = why
	c.mu.Unlock()
	if c.resumable {
		t.Release()
	} else {
		t.Service.Sink.End([]*Task{t}, Dropped, ReasonNotStored)
	}
}

// Wait blocks until every task is released, and returns the cause for each that was refused.
func (c *Commit) Wait() map[*Task]error {
	c.released.Wait()
	return c.refused
}
