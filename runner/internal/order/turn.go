package order

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// stepEvery is the pause between steps while tasks are under way.
const stepEvery = 25 * time.Millisecond

// entry names a bundle in the log of one tier.
type entry struct {
	log tiers.Log
	id  string
}

// turn is one period in which this process has the lease on a service's logs and reads them.
type turn struct {
	*Sequencer
	lease
	done chan struct{} // signalled when an entry's last task is released

	loaded map[entry]*model.Lease
	// skipped has the entries that were read and left in the log, because none of their tasks could go yet.
	skipped map[entry]summary
	// merging has the loaded tasks that an older one may still precede, oldest first.
	merging []*model.Task
	// blocked says, by order key, until when a failed task keeps its key from being sent.
	blocked map[string]time.Time
}

// read reads logs until they are empty, others must be read too, the store fails or
// ctx ends. It reports false if it did not get the lease.
func (s *Sequencer) read(ctx context.Context, logs []tiers.Log) bool {
	t := &turn{
		Sequencer: s, done: make(chan struct{}, 1),
		lease:  lease{logs: logs, claim: backend.Claim{Key: backend.LogKey, Owner: s.owner, TTL: s.cfg.Service.Timeout + leaseMargin}},
		loaded: map[entry]*model.Lease{}, skipped: map[entry]summary{}, blocked: map[string]time.Time{},
	}
	// An operation that is cancelled would leave the lease or an entry behind.
	store := context.WithoutCancel(ctx)
	defer t.release(store)
	if !t.renew(store) {
		t.deleteDone(store) // An earlier turn may have left the lease, and entries that the next reader would repeat.
		return false
	}
	defer t.end(store)
	for ctx.Err() == nil && t.renew(store) && t.deleteDone(store) {
		next, ok := t.step(store)
		if !ok {
			break
		}
		wake := s.wake
		if next <= stepEvery {
			wake = nil // New entries are found at the next step anyway.
		}
		select {
		case <-time.After(next):
		case <-wake:
		case <-t.done:
		case <-ctx.Done():
		}
	}
	return true
}

// deleteDone deletes the entries whose tasks have all ended or are stored again.
func (t *turn) deleteDone(ctx context.Context) bool {
	for e, lease := range t.loaded {
		if lease.Left() > 0 {
			continue
		}
		defer t.cfg.Released.Add(-int64(lease.Size()))
		if delete(t.loaded, e); !lease.Abandoned() {
			t.undeleted[e.log] = append(t.undeleted[e.log], e.id)
		}
	}
	deleted := true
	for _, log := range t.logs {
		if ids := t.undeleted[log]; len(ids) > 0 && log.Delete(ctx, ids) != nil {
			deleted = false
		} else {
			delete(t.undeleted, log)
		}
	}
	return deleted
}

// end waits for the calls under way, and leaves the logs with exactly the tasks that
// were not sent. If the lease is lost the writer stores nothing, and the entries stay as they are.
func (t *turn) end(ctx context.Context) {
	t.overLimit.Store(false)
	leases := slices.Collect(maps.Values(t.loaded))
	unsent := map[*model.Lease][]*model.Task{}
	for _, task := range append(t.cfg.Dispatcher.Revoke(leases...), t.merging...) {
		unsent[task.Lease] = append(unsent[task.Lease], task)
	}
	for lease, tasks := range unsent {
		if len(tasks) < lease.Size() {
			t.cfg.Dispatcher.Store(tasks)
			continue
		}
		for _, task := range tasks {
			task.Abandon()
		}
	}
	for _, lease := range leases {
		for lease.Left() > 0 {
			waiting, cancel := context.WithTimeout(ctx, renewEvery)
			syncx.Wait(waiting, lease.Done())
			cancel()
			t.renew(ctx)
		}
	}
	t.deleteDone(ctx)
}
