//go:build linux

package rig

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

const (
	maxMiB        = 150.0
	maxCPUPercent = 2.0
	// watchTime covers a probe at the default cooldown, and the work that is due each minute.
	watchTime = time.Minute
)

// testBacklog has workers with default settings wait out an outage of both
// vendors, and then deliver the backlog.
func testBacklog(t *testing.T, programs string) {
	t.Helper()
	var running errgroup.Group
	for _, s := range []scenario{{name: "sqlite", store: onSQLite}, {name: "redis", store: onVolatileRedis}} {
		concurrently(t, &running, s, func(t *testing.T) {
			f := newFleet(t, programs)
			s.store(f)
			f.holdBacklog()
		})
	}
	require.NoError(t, running.Wait())
}

// onVolatileRedis spares the disk a gigabyte.
func onVolatileRedis(f *fleet) {
	onSQLite(f)
	f.redis, f.vars[redisVariable] = &redisServers{}, testserver.Redis(f.t).URL()
}

func (f *fleet) holdBacklog() {
	heal := setFault(f.bothVendors(), sandbox.ServerError)
	// The first also takes the events in.
	f.workers = [2]*process{f.newProcess("worker-1", "worker", 0), f.newProcess("worker-2", "worker", 0)}
	for _, worker := range f.workers {
		worker.start()
	}

	var waits [][2]usage
	for _, backlog := range []int64{100_000, 1_000_000} {
		for f.accepted.Load() < backlog {
			require.True(f.t, f.send(f.workers[0], ingest, 1000, ""), "the worker refused events")
		}
		time.Sleep(10 * time.Second) // until the failed tasks are back in the queue
		before := [2]usage{usageOf(f.workers[0]), usageOf(f.workers[1])}
		time.Sleep(watchTime)
		wait := [2]usage{usageOf(f.workers[0]), usageOf(f.workers[1])}
		for i, u := range wait {
			percent := 100 * (u.cpu - before[i].cpu).Seconds() / u.at.Sub(before[i].at).Seconds()
			f.t.Logf("%d events wait: %s has %.0f MiB resident (peak %.0f) and uses %.2f %% of a core", backlog, f.workers[i].name, u.resident, u.peak, percent)
			assert.Less(f.t, percent, maxCPUPercent)
		}
		waits = append(waits, wait)
	}
	for i := range f.workers {
		assert.Less(f.t, waits[1][i].resident, 1.25*waits[0][i].resident, "ten times the backlog takes about the same memory")
	}

	heal()
	for _, service := range services { // The cooldown has grown to minutes.
		f.workers[0].ask(http.MethodPost, "/v1/breakers/"+service+"/reset")
	}
	f.settle(f.workers[0])
	for _, worker := range f.workers {
		peak := usageOf(worker).peak
		f.t.Logf("delivered: the peak of %s was %.0f MiB", worker.name, peak)
		assert.Less(f.t, peak, maxMiB)
		worker.stop(syscall.SIGTERM)
	}
	v := f.tally.verdict()
	f.t.Log(v)
	assert.Zero(f.t, v.lost+sum(v.dead))
}

// usage is what the kernel says that a process has used.
type usage struct {
	at             time.Time
	resident, peak float64 // MiB
	cpu            time.Duration
}

func usageOf(p *process) usage {
	read := func(name string) string {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.current.pid, name))
		require.NoError(p.t, err)
		return string(text)
	}
	field := func(text, after string, i int) float64 {
		_, rest, _ := strings.Cut(text, after)
		n, err := strconv.ParseFloat(strings.Fields(rest)[i], 64)
		require.NoError(p.t, err)
		return n
	}
	const userTime, systemTime, tick = 11, 12, 10 * time.Millisecond
	status, stat := read("status"), read("stat")
	return usage{
		at: time.Now(), resident: field(status, "VmRSS:", 0) / 1024, peak: field(status, "VmHWM:", 0) / 1024,
		cpu: time.Duration(field(stat, ") ", userTime)+field(stat, ") ", systemTime)) * tick,
	}
}
