package dispatch

import (
	"errors"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

func heapInUse() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// manyPartitions is a million, or a tenth of that under the slow race detector.
func manyPartitions() int {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return 100_000
	}
	return 1_000_000
}

func TestAMillionPartitionsLeaveMemoryFlat(t *testing.T) {
	settings, err := breaker.Settings{Threshold: 1, Cooldown: time.Hour}.Resolve()
	require.NoError(t, err)
	ps, last := newPartitions(&model.Service{Name: "hooks", BatchSize: 1}, settings), model.PartitionID(0)
	call := func(n int, answer error) {
		for r := (&model.Result{Tasks: []*model.Task{{}}}); n > 0; n-- {
			last++
			r.Tasks[0].Partition = last
			now := time.Now()
			c := ps.begin(r.Tasks[0], now)
			ps.answered(c.partition, r, c.permit.Done(answer), now)
			ps.end(c, now)
		}
	}
	empty := heapInUse()
	call(2*maxFailing, errors.New("down"))
	lastOpen := &model.Task{Partition: last}
	call(10*maxWorking, nil)
	full := heapInUse()
	call(manyPartitions(), nil)
	after := heapInUse()

	t.Logf("%d KiB at the limits, and %d KiB after many more", (full-empty)>>10, (after-empty)>>10)
	assert.Less(t, after-full, int64(1<<20))
	assert.Less(t, after-empty, int64(24<<20))
	assert.Equal(t, maxFailing, ps.open)
	assert.False(t, ps.admits(lastOpen, 8, time.Now()), "working partitions displace no open one")

	ps.evict(time.Now().Add(settings.MaxCooldown + settings.StateTTLBuffer))
	assert.Empty(t, ps.byID)
	assert.Zero(t, ps.open)
}
