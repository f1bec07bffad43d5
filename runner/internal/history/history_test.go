package history

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// twice is a store that shows each block twice, as one may.
type twice map[string][][]byte

func (s twice) AppendHistory(_ context.Context, name string, block []byte, _ time.Duration) error {
	s[name] = append(s[name], block, block)
	return nil
}

func (s twice) ScanHistory(_ context.Context, name string, visit func([]byte)) error {
	for _, block := range s[name] {
		visit(block)
	}
	return nil
}

func TestWhatBecameOfTasksWithOneID(t *testing.T) {
	t.Parallel()
	type step struct {
		state, reason string
		leased        bool
	}
	var (
		queued          = step{state: Queued}
		delivered       = step{state: "delivered"}
		dead            = step{state: "dead", reason: model.ReasonRejected}
		purged          = step{state: "dropped", reason: model.ReasonPurged}
		freshDuplicate  = step{"dropped", model.ReasonDuplicate, false}
		queuedDuplicate = step{"dropped", model.ReasonDuplicate, true}
	)
	for name, tc := range map[string]struct {
		steps []step
		want  step
	}{
		"a duplicate from the queue":           {[]step{queued, queuedDuplicate}, queuedDuplicate},
		"a duplicate that was never queued":    {[]step{freshDuplicate}, freshDuplicate},
		"the first copy still waits":           {[]step{queued, queued, queuedDuplicate}, queued},
		"it waits, and a fresh copy came":      {[]step{queued, freshDuplicate}, queued},
		"the first copy arrived":               {[]step{queued, delivered, queued, queuedDuplicate}, delivered},
		"a dead letter that was retried":       {[]step{queued, dead, queued}, queued},
		"retried after its replay had arrived": {[]step{queued, dead, queued, queuedDuplicate}, queuedDuplicate},
		"a purged dead letter":                 {[]step{queued, dead, purged}, purged},
	} {
		h, start := New(twice{}, time.Hour, nil), time.Now()
		for i, s := range tc.steps {
			task := &model.Task{Task: bundle.Task{ID: "1042", Flags: bundle.Named}, Service: &model.Service{Name: "mail"}}
			if s.leased {
				task.Lease = model.NewLease(1, true, new(atomic.Int64))
			}
			h.Add(Record{State: s.state, Reason: s.reason, At: start.Add(time.Duration(i) * time.Second)}, []*model.Task{task})
			h.Flush(t.Context())
		}
		found, err := h.Find(t.Context(), "1042")
		require.NoError(t, err)
		require.Len(t, found, 1, name)
		assert.Equal(t, []string{tc.want.state, tc.want.reason}, []string{found[0].State, found[0].Reason}, name)
	}
}
