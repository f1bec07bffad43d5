//go:build linux

package rig

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

// A fleet is two web apps, two workers, their queue and their vendors. Its
// methods are for the test's goroutine, except send.
type fleet struct {
	t        *testing.T
	random   *rand.Rand
	programs string
	vendors  *sandbox.Sandbox
	vars     map[string]string // of every process

	// dataDirs has one folder for each machine. On SQLite there is one machine.
	dataDirs []string
	redis    *redisServers // nil on SQLite

	inlineWeb, queueWeb *process
	workers             [2]*process
	// signals are those that a process may get in the middle of another fault.
	signals []syscall.Signal

	tally    tally
	accepted atomic.Int64
	calls    chan sandbox.Call // Meta's, for a fault that waits for its moment
	journal  *os.File
	faults   map[string]int

	mayDie     int        // dead letters that the faults call for
	rescuers   []*process // workers, not yet started, for files that were set aside
	lastChecks []func()   // run when all has settled
}

func newFleet(t *testing.T, programs string) *fleet {
	t.Helper()
	vendors, err := sandbox.Start(sandbox.Config{Keep: 1})
	require.NoError(t, err)
	t.Cleanup(func() { vendors.Close() })
	journal, err := os.Create(filepath.Join(t.ArtifactDir(), "faults.log"))
	require.NoError(t, err)
	t.Cleanup(func() { journal.Close() })

	f := &fleet{
		t: t, programs: programs, vendors: vendors, vars: vendors.Env(), journal: journal,
		random: rand.New(rand.NewPCG(*seed, uint64(crc32.ChecksumIEEE([]byte(t.Name()))))),
		calls:  make(chan sandbox.Call), faults: map[string]int{},
	}
	maps.DeleteFunc(f.vars, func(name, _ string) bool {
		return !strings.HasPrefix(name, "APP_META_") && !strings.HasPrefix(name, "APP_MATOMO_")
	})
	f.vars["APP_WORKER_ADDR"], f.vars["APP_WORKER_ADMIN_TOKEN"] = "127.0.0.1:0", adminToken
	f.vars["APP_LOG_LEVEL"] = "debug"
	f.watchVendors()
	return f
}

// starved is a fake's time for a call after which its caller may have given up.
const starved = 2 * time.Second

func (f *fleet) watchVendors() {
	meta, matomo := f.vendors.Meta, f.vendors.Matomo
	meta.Events.Observe(func(e sandbox.MetaEvent) { f.tally.arrive(0, e.URL, e.ID, meta.Fault() != sandbox.LoseAnswer) })
	matomo.Entries.Observe(func(e sandbox.MatomoEntry) {
		f.tally.arrive(1, e.Params.Get("url"), e.OrderID, matomo.Fault() != sandbox.LoseAnswer)
	})
	for _, v := range f.bothVendors() {
		v.Calls.Observe(func(call sandbox.Call) {
			if call.Taken > 0 && time.Since(call.Time) > starved {
				f.tally.excuse(unanswered)()
			}
		})
	}
	meta.Calls.Observe(func(call sandbox.Call) {
		select {
		case f.calls <- call:
		default:
		}
	})
}

const dataDirVariable = "APP_DEFERRED_TASK_DATA_DIR"

// narrowBatch is less than a bundle holds, so a bundle takes several calls.
const narrowBatch = 40

// start starts the four processes. Each names another version of Meta's API, by
// which the rig knows whose call it sees.
func (f *fleet) start() {
	f.inlineWeb, f.workers[0] = f.newProcess("web-1", "webapp", 0), f.newProcess("worker-1", "worker", 0)
	f.queueWeb, f.workers[1] = f.newProcess("web-2", "webapp", 1), f.newProcess("worker-2", "worker", 1)
	f.queueWeb.vars["APP_DEFERRED_TASK_MODE"] = "queue"
	for _, p := range []*process{f.inlineWeb, f.workers[0]} {
		p.vars["APP_META_BATCH_SIZE"] = cmp.Or(f.vars["APP_META_BATCH_SIZE"], fmt.Sprint(narrowBatch))
		p.vars["APP_META_CONCURRENCY"] = "2"
	}
	for i, p := range f.processes() {
		p.vars["APP_META_API_VERSION"] = fmt.Sprintf("v%d.0", 21+i)
	}
	startTogether(f.processes()...)
}

func (f *fleet) set(vars map[string]string) { maps.Copy(f.vars, vars) }

func (f *fleet) newProcess(name, program string, machine int) *process {
	vars := maps.Clone(f.vars)
	vars[dataDirVariable] = f.dataDirs[machine%len(f.dataDirs)]
	return newProcess(f.t, name, filepath.Join(f.programs, program), vars, &f.tally)
}

func (f *fleet) processes() []*process {
	return []*process{f.inlineWeb, f.queueWeb, f.workers[0], f.workers[1]}
}

func (f *fleet) callerOf(call sandbox.Call) *process {
	all := f.processes()
	return all[slices.IndexFunc(all, func(p *process) bool { return strings.HasPrefix(call.Path, "/"+p.vars["APP_META_API_VERSION"]+"/") })]
}

// note writes a line to faults.log.
func (f *fleet) note(line string) { fmt.Fprintln(f.journal, time.Now().Format(clock), line) }

func pick[T any](f *fleet, among ...T) T { return among[f.random.IntN(len(among))] }

// pause waits from a half to one and a half times mean.
func (f *fleet) pause(mean time.Duration) {
	time.Sleep(mean/2 + time.Duration(f.random.Int64N(int64(mean))))
}

func (f *fleet) await(what string, limit time.Duration, done func() bool) {
	for deadline := time.Now().Add(limit); !done(); time.Sleep(100 * time.Millisecond) {
		require.True(f.t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

// settle waits until all that was promised has come and the queue is empty, so
// that late repeats are counted too, or until nothing more can be expected.
func (f *fleet) settle(worker *process) {
	// How long a dead process's bundles take to come back, with a margin.
	silence := 30 * time.Second
	if f.redis != nil {
		silence = 150 * time.Second
	}
	for start := time.Now(); ; time.Sleep(500 * time.Millisecond) {
		queued := worker.queued()
		f.readDeadLetters(worker)
		v := f.tally.verdict()
		idle := min(time.Since(start), time.Since(v.latest))
		switch {
		case queued == 0 && (v.lost == 0 || idle > silence):
			return
		case idle > 5*time.Minute:
			f.t.Errorf("%d tasks stay in the queue", queued)
			return
		}
	}
}

// readDeadLetters tells the tally of the dead letters that hold an event, and
// returns the others.
func (f *fleet) readDeadLetters(worker *process) (others []runner.DeadLetter) {
	for service, name := range services {
		for _, l := range get[operate.Page](worker, "/v1/dead/"+name+"?limit=1000").Letters {
			l = get[runner.DeadLetter](worker, "/v1/dead/"+name+"/"+l.ID)
			if l.Payload == nil {
				others = append(others, l)
			} else {
				f.tally.addDead(service, string(l.Payload), l.Reason)
			}
		}
	}
	return others
}
