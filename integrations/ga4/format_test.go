package ga4

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The file has a task with the second release's fields, and one with discounts and no consent.
// Every later release must pass this test with the file unchanged.
func TestStoredTasksKeepTheirFormat(t *testing.T) {
	t.Parallel()
	tasks, err := os.ReadFile("testdata/tasks.jsonl")
	require.NoError(t, err)
	require.NotEmpty(t, tasks)
	for stored := range strings.Lines(string(tasks)) {
		var h hit
		require.NoError(t, json.Unmarshal([]byte(stored), &h))
		again, err := json.Marshal(h)
		require.NoError(t, err)
		assert.JSONEq(t, stored, string(again))
	}
}
