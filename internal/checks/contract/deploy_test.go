package contract

import (
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The image has no zone files, and a PHP DateTime names its zone.
func TestTheWorkerCarriesItsTimeZones(t *testing.T) {
	t.Parallel()
	packages, err := list()
	require.NoError(t, err)
	assert.Contains(t, packages[module+"/worker"].Imports, "time/tzdata")
}

func TestAPodServesUntilItsEndpointIsRemovedAndThenHasTimeToStop(t *testing.T) {
	t.Parallel()
	manifest, err := os.ReadFile("../../../deploy/kubernetes.yml")
	require.NoError(t, err)
	seconds := func(pattern string) int {
		match := regexp.MustCompile(pattern).FindSubmatch(manifest)
		require.NotNil(t, match, pattern)
		n, err := strconv.Atoi(string(match[1]))
		require.NoError(t, err)
		return n
	}
	pause := seconds(`preStop:\s+sleep: \{seconds: (\d+)\}`) // The image has no sleep command.
	assert.Positive(t, pause)
	assert.GreaterOrEqual(t, seconds(`terminationGracePeriodSeconds: (\d+)`)-pause, 30)
}
