package main

import (
	"context"
	"encoding/json"
	"math"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	if os.Getenv(roleVariable) != "" {
		main()
		return
	}
	m.Run()
}

// A trial fails unless its counts are right. No speed is judged at this size.
func TestEverySideDoesAllItsWork(t *testing.T) {
	_, noPostgres := findPostgres()
	if _, err := exec.LookPath("redis-server"); err != nil || noPostgres != nil || runtime.GOOS != "linux" {
		t.Skip("the benchmarks need Linux, redis-server and PostgreSQL")
	}
	l := &lab{dir: t.TempDir(), scale: 0.002, rounds: 1}
	_, err := l.buildWorker(t.Context())
	require.NoError(t, err)
	for _, r := range rows {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			res, err := l.measure(t.Context(), r)
			require.NoError(t, err)
			assert.Len(t, res.sides, len(r.sides))
			for at, samples := range res.samples {
				assert.False(t, math.IsNaN(samples[0]) || math.IsInf(samples[0], 0), "%v is %v", at, samples)
			}
			for _, target := range r.targets {
				assert.False(t, math.IsNaN(target.value(res)), "nothing measures %q", target.claim)
			}
		})
	}
}

func TestALostOrRepeatedEventFailsTheTrial(t *testing.T) {
	for want, batch := range map[string][]task{
		"got 1 of 2 events, and 0 more": {newTask(1)},
		"got 1 of 2 events, and 1 more": {newTask(1), newTask(1)},
		"got 2 of 2 events, and 1 more": {newTask(0), newTask(1), newTask(2)},
	} {
		body, err := json.Marshal(batch)
		require.NoError(t, err)
		l := &lab{dir: t.TempDir()}
		_, err = l.measure(t.Context(), row{rounds: 1, sides: []side{{"faulty", func(ctx context.Context, t *trial) error {
			return t.sink(2).post(ctx, body)
		}}}})
		assert.ErrorContains(t, err, want)
	}
}

func TestTargetsAreJudgedOnMedians(t *testing.T) {
	res := &results{samples: map[cell][]float64{}}
	for _, rate := range []float64{900, 30, 10} {
		res.add("ours", eventsPerSecond, rate)
		res.add("peer", eventsPerSecond, 10)
	}
	var out strings.Builder
	assert.Equal(t, 1, res.judge(&out, []target{
		times("thrice", eventsPerSecond, "ours", "peer", 3),
		times("four times", eventsPerSecond, "ours", "peer", 4),
		times("not run", eventsPerSecond, "ours", "other", 1),
	}))
	assert.Equal(t, "holds: thrice (3.00)\nMISSED: four times (3.00)\n", out.String())
}

func TestATaskTakes400Bytes(t *testing.T) {
	payload, err := json.Marshal(newTask(12345))
	require.NoError(t, err)
	assert.Len(t, payload, 400)
}
