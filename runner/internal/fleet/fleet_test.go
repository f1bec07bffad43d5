package fleet

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

type storedNotes map[string][]byte

func (s storedNotes) Announce(context.Context, string, []byte, time.Duration) (map[string][]byte, error) {
	return s, nil
}

// Two releases read each other's notes during an upgrade. Every later one must pass this test with the file unchanged.
func TestAStoredNoteStillOpens(t *testing.T) {
	t.Parallel()
	note, err := os.ReadFile("testdata/note-v3.json")
	require.NoError(t, err)
	f := New(Config{Store: storedNotes{"other": note}})
	require.True(t, f.Beat(t.Context()))

	started := time.Date(2026, 12, 21, 10, 0, 0, 0, time.UTC)
	assert.Equal(t, []Note{{
		Process: "web-1 (pid 7)", Version: "v0.3.0", Started: started, Sends: []string{"crm", "matomo"}, Ordered: []string{"matomo"},
		Paces:          map[string]model.Pace{"crm": {Delivered: 24.5, Accepted: 3, Concurrency: 8, Rate: 25}},
		OpenPartitions: map[string]int{"crm": 2}, RepeatsUntil: started.Add(time.Hour), Erasures: "7",
	}}, f.Others())
}
