package worker

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSendCountsARepeatedPurchaseAsNoLoss(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_MATOMO")

	got := runWorker(t, rig.vars, purchaseLine(1, "")+purchaseLine(1, "")+purchaseLine(2, ""), "send", "-")

	assert.Zero(t, got.code)
	assertTally(t, got.stdout, "matomo", "2 0 1 0 0")
	assert.Contains(t, got.stdout, "matomo skipped: 1 duplicate")
	assert.Contains(t, got.stdout, "--again")
}

func TestSendAgainReachesOnlyTheNamedServices(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_")
	file := purchaseLine(1, "") + purchaseLine(2, "") + purchaseLine(1, "")
	require.Zero(t, runWorker(t, rig.vars, file, "send", "-").code)
	before := rig.requests()

	got := runWorker(t, rig.vars, file, "send", "--only", "project_agora", "-")
	assertTally(t, got.stdout, "project_agora", "0 0 3 0 0")
	assert.Equal(t, before, rig.requests())

	for run := 1; run <= 2; run++ {
		got = runWorker(t, rig.vars, file, "send", "--only", "project_agora,advisable_ai", "--again", "-")
		require.Zero(t, got.code, got.stderr)
		assertTally(t, got.stdout, "project_agora", "2 0 1 0 0")
		assertTally(t, got.stdout, "advisable_ai", "2 0 1 0 0")
		assert.NotContains(t, got.stdout, "meta")
		assert.Equal(t, before+4*run, rig.requests())
	}
}

func TestSendOnlyRefusesAServiceThatIsNotOn(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_META", "APP_MATOMO")
	for _, name := range []string{"manago", "Matomo", ""} {
		got := runWorker(t, rig.vars, purchaseLine(1, ""), "send", "--only", name, "-")
		assert.Equal(t, 1, got.code, name)
		assert.Contains(t, got.stderr, `are on are ["matomo" "meta"]`)
	}
	assert.Zero(t, rig.requests())

	got := runWorker(t, rig.vars, purchaseLine(1, ""), "send", "--only", "meta", "--dry-run", "-")
	assert.Equal(t, []string{"meta"}, dryRunVendors(t, got.stdout))
}
