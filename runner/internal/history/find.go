package history

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Find returns the state of each task that has the given id or reference, by service and time.
func (h *History) Find(ctx context.Context, id string) (records []Record, err error) {
	h.Flush(ctx)
	type key struct {
		service string
		id      digest
	}
	steps := map[key][]Record{}
	for _, name := range names {
		seen := map[[sha256.Size]byte]bool{} // A scan may repeat a block.
		err = errors.Join(err, h.store.ScanHistory(ctx, name, func(block []byte) {
			found := search(block, digestOf(id))
			if len(found) == 0 || seen[sha256.Sum256(block)] {
				return
			}
			seen[sha256.Sum256(block)] = true
			for _, m := range found {
				k := key{m.Service, m.id}
				steps[k] = append(steps[k], m.Record)
			}
		}))
	}
	for _, ofTask := range steps {
		r := outcome(ofTask)
		if r.State != Scheduled {
			r.Due = time.Time{}
		} else if r.Due.Before(time.Now()) {
			r.State, r.Due = Queued, time.Time{}
		}
		records = append(records, r)
	}
	slices.SortFunc(records, func(a, b Record) int { return cmp.Or(cmp.Compare(a.Service, b.Service), a.At.Compare(b.At)) })
	return records, err
}

// outcome returns the step that says what became of an id, which several copies of a task
// may share. That is the first delivery, else a copy that still waits, else the last step.
// Every duplicate was recorded as waiting first, so it ends one copy and leaves the others.
func outcome(steps []Record) Record {
	slices.SortStableFunc(steps, func(a, b Record) int {
		if c := a.At.Compare(b.At); c != 0 || a.waits() == b.waits() {
			return c
		} else if a.waits() {
			return -1
		}
		return 1
	})
	var waiting []Record
	for _, r := range steps {
		switch {
		case r.State == string(model.Delivered):
			return r
		case r.waits():
			waiting = append(waiting, r)
		case r.Reason == model.ReasonDuplicate && len(waiting) > 0:
			waiting = waiting[:len(waiting)-1]
		default:
			waiting = nil
		}
	}
	if len(waiting) > 0 {
		return waiting[len(waiting)-1]
	}
	return steps[len(steps)-1]
}

func (r Record) waits() bool { return r.State == Queued || r.State == Scheduled }
