package memqueue

import (
	"context"
	"slices"
	"time"
)

// maxHistoryBytes is lower than a durable queue's limit, because this is the shop's memory.
const maxHistoryBytes = 4 << 20

// note is data that expires.
type note struct {
	data    []byte
	expires time.Time
}

type history struct {
	blocks []note // oldest first
	bytes  int
}

// Announce implements [backend.Queue].
func (q *Queue) Announce(_ context.Context, process string, data []byte, ttl time.Duration) (map[string][]byte, error) {
	return q.post(q.notes, process, note{data, time.Now().Add(ttl)}), nil
}

// Erasures implements [backend.Queue].
func (q *Queue) Erasures(_ context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error) {
	return q.post(q.erasures, id, note{record, time.Now().Add(ttl)}), nil
}

// post adds a note to others, and returns all that have not expired.
func (q *Queue) post(notes map[string]note, id string, added note) map[string][]byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	notes[id] = added
	all := map[string][]byte{}
	for id, n := range notes {
		if len(n.data) == 0 || time.Now().After(n.expires) {
			delete(notes, id)
		} else {
			all[id] = n.data
		}
	}
	return all
}

// AppendHistory implements [backend.Queue].
func (q *Queue) AppendHistory(_ context.Context, name string, block []byte, keep time.Duration) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.histories[name] == nil {
		q.histories[name] = &history{}
	}
	h, now := q.histories[name], time.Now()
	h.blocks, h.bytes = append(h.blocks, note{block, now.Add(keep)}), h.bytes+len(block)
	for len(h.blocks) > 0 && (h.bytes > maxHistoryBytes || now.After(h.blocks[0].expires)) {
		h.blocks, h.bytes = h.blocks[1:], h.bytes-len(h.blocks[0].data)
	}
	return nil
}

// ScanHistory implements [backend.Queue].
func (q *Queue) ScanHistory(_ context.Context, name string, visit func([]byte)) error {
	var blocks []note
	q.mu.Lock()
	if h := q.histories[name]; h != nil {
		blocks = slices.Clone(h.blocks)
	}
	q.mu.Unlock()
	for _, b := range blocks {
		if time.Now().Before(b.expires) {
			visit(b.data)
		}
	}
	return nil
}
