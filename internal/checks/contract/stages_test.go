package contract

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// layers orders the packages in runner/internal. Each may import only those of
// earlier layers, so no stage can call another except through its Config.
var layers = [][]string{
	{"compress", "pace", "syncx"},
	{"bundle"},
	{"backend", "model", "safecall"},
	{"blame", "memqueue", "modeltest", "queuetest", "retry", "stats", "tenancy"},
	{"tiers"},
	{
		"deadletter", "dispatch", "erasure", "fleet", "fleetrate", "funcpool", "health", "history", "keys", "order",
		"reader", "sender", "standby", "writer",
	},
	{"pipeline"},
}

func TestTheRunnersStagesImportOnlyEarlierLayers(t *testing.T) {
	t.Parallel()
	const stages = module + "/runner/internal/"
	layerOf := func(path string) int {
		return slices.IndexFunc(layers, func(names []string) bool { return slices.Contains(names, strings.TrimPrefix(path, stages)) })
	}
	packages, err := list()
	require.NoError(t, err)
	require.Contains(t, packages, stages+"dispatch")
	for path, p := range packages {
		if !strings.HasPrefix(path, stages) {
			continue
		}
		require.GreaterOrEqual(t, layerOf(path), 0, "%s needs a layer", path)
		assert.NotContains(t, p.Imports, module+"/runner", path)
		for _, imported := range p.Imports {
			assert.Less(t, layerOf(imported), layerOf(path), "%s imports %s", path, imported)
		}
	}
}

func TestPackageRunnerStaysSmall(t *testing.T) {
	t.Parallel()
	packages, err := list()
	require.NoError(t, err)
	runner, lines := packages[module+"/runner"], 0
	require.NotEmpty(t, runner.GoFiles)
	for _, name := range runner.GoFiles {
		source, err := os.ReadFile(filepath.Join(runner.Dir, name))
		require.NoError(t, err)
		lines += bytes.Count(source, []byte("\n"))
	}
	assert.Less(t, lines, 2200, "new logic belongs in a stage")
}
