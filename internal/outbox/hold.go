package outbox

import (
	"slices"
	"time"
)

// A batch ends at the first of these limits.
const (
	batchRows  = 500
	batchBytes = 4 << 20
)

// The longest waits between two tries of a hold.
const (
	// maxFaultWait is for a queue or database that may recover by itself.
	maxFaultWait = 4 * time.Second
	// maxRowWait is for a row that a person must correct.
	maxRowWait = time.Minute
)

// A hold is a cause for which rows stay in the table. While it lasts, they are passed over.
// When it is due, only the oldest of them is tried, and the others follow if that one moves.
type hold struct {
	cause error // nil once it is lifted
	fix   string
	wait  time.Duration
	until time.Time
}

// extend makes the hold last twice as long as before, up to maxWait. If it has not yet run
// out at the round's start, it stays as it is.
func (h *hold) extend(round time.Time, cause error, maxWait time.Duration) *hold {
	if !h.lasts(round) {
		h.cause, h.wait = cause, min(max(2*h.wait, pollEvery), maxWait)
		h.until = time.Now().Add(h.wait)
	}
	return h
}

func (h *hold) lift() { *h = hold{fix: h.fix} }

func (h *hold) lasts(round time.Time) bool {
	return h != nil && h.cause != nil && round.Before(h.until)
}

// nextBatch returns the first rows that may move, and the rows after them. All batches of a round
// must pass the round's start, or a hold could run out behind its oldest row.
func nextBatch(entries []*entry, round time.Time, limit int) (batch, rest []*entry) {
	var size int64
	for i, e := range entries {
		var free, due bool
		for _, h := range e.holds {
			free = free || !h.lasts(round)
			due = due || !h.lasts(round) && h.cause != nil
		}
		if len(e.holds) > 0 && !free && e.unsettled == nil {
			continue
		}
		batch, size = append(batch, e), size+min(e.size, maxBodyBytes)
		if due || len(batch) == limit || size >= batchBytes {
			return batch, entries[i+1:]
		}
	}
	return batch, nil
}

// heldBy returns a hold of the row that is not lifted, or nil.
func (e *entry) heldBy() *hold {
	if i := slices.IndexFunc(e.holds, func(h *hold) bool { return h.cause != nil }); i >= 0 {
		return e.holds[i]
	}
	return nil
}
