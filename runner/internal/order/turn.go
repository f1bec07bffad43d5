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

const (
	// The lease on a log lasts for the service's timeout plus leaseMargin.
	leaseMargin = 10 * time.Second
	renewEvery  = 3 * time.Second
	// stepEvery is the pause between steps while tasks are under way.
	stepEvery = 25 * time.Millisecond
)

// turn is one period in which this process has the lease on a log and reads it.
type turn struct {
	*Sequencer
	log     tiers.Log
	lease   []backend.Claim
	renewed time.Time
	done    chan struct{} // signalled when an entry's last task is released

	loaded map[string]*model.Lease // by entry
	// merging has the loaded tasks that an older one may still precede, oldest first.
	merging []*model.Task
	// blocked says, by order key, until when a failed task keeps its key from being sent.
	blocked map[string]time.Time
	// skipped says, by entry, until when it has no task that may be sent.
	skipped map[string]time.Time
}

// read reads a log until it is empty, another one comes first, the store fails or
// ctx ends. It reports false if it did not get the lease.
func (s *Sequencer) read(ctx context.Context, log tiers.Log) bool {
	t := &turn{
		Sequencer: s, log: log, done: make(chan struct{}, 1),
		lease:  []backend.Claim{{Key: backend.LogKey, Owner: s.owner, TTL: s.cfg.Service.Timeout + leaseMargin}},
		loaded: map[string]*model.Lease{}, blocked: map[string]time.Time{}, skipped: map[string]time.Time{},
	}
	// An operation that is cancelled would leave the lease or an entry behind.
	store := context.WithoutCancel(ctx)
	if !t.renew(store) {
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

func (t *turn) renew(ctx context.Context) bool {
	now := time.Now().Round(0) // The lease also runs out while the machine is suspended.
	if now.Sub(t.renewed) < renewEvery {
		return true
	}
	owners, err := t.log.Claim(ctx, t.lease)
	t.renewed = now
	return err == nil && owners[0] == t.owner
}

// deleteDone deletes the entries whose tasks have all ended or are stored again.
func (t *turn) deleteDone(ctx context.Context) bool {
	ids := t.undeleted[t.log]
	for id, lease := range t.loaded {
		if lease.Left() > 0 {
			continue
		}
		defer t.cfg.Released.Add(-int64(lease.Size()))
		if delete(t.loaded, id); !lease.Abandoned() {
			ids = append(ids, id)
		}
	}
	if len(ids) > 0 && t.log.Delete(ctx, ids) != nil {
		t.undeleted[t.log] = ids
		return false
	}
	delete(t.undeleted, t.log)
	return true
}

// end waits for the calls under way, leaves the log with exactly the tasks that
// were not sent, and gives the lease up.
func (t *turn) end(ctx context.Context) {
	leases := slices.Collect(maps.Values(t.loaded))
	unsent := map[*model.Lease][]*model.Task{}
	for _, task := range append(t.cfg.Dispatcher.Revoke(leases...), t.merging...) {
		unsent[task.Lease] = append(unsent[task.Lease], task)
	}
	for lease, tasks := range unsent {
		if len(tasks) < lease.Size() {
			t.Store(tasks, false)
			continue
		}
		for range tasks {
			lease.Abandon()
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
	_ = t.log.Release(ctx, t.lease) // It also expires.
}
