//go:build linux

package rig

import (
	"fmt"
	"os"
	"regexp"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// logBatch is the size of Matomo's one call at a time, in a scenario with freezes.
const logBatch = 20

var (
	smallCalls = map[string]string{"APP_MATOMO_BATCH_SIZE": fmt.Sprint(logBatch)}
	freezes    = []fault{logHolderFrozen, duringOutage(workerFrozen)}
)

// freeze suspends a process while meanwhile runs. Requests to it wait.
// With unlocked, it picks a moment at which the process is not writing to a SQLite file, which would stop the others too.
func (f *fleet) freeze(p *process, unlocked bool, meanwhile func()) {
	end := f.tally.excuse(frozen)
	f.note("SIGSTOP goes to " + p.name)
	signal := func(s syscall.Signal) {
		require.NoError(f.t, p.current.cmd.Process.Signal(s))
		time.Sleep(20 * time.Millisecond)
	}
	for signal(syscall.SIGSTOP); unlocked && p.writesFile(); signal(syscall.SIGSTOP) {
		signal(syscall.SIGCONT)
	}
	meanwhile()
	f.note("SIGCONT goes to " + p.name)
	end()
	signal(syscall.SIGCONT)
}

// writesFile reports whether the process holds an exclusive lock, as SQLite's writer does.
func (p *process) writesFile() bool {
	locks, err := os.ReadFile("/proc/locks")
	require.NoError(p.t, err)
	return regexp.MustCompile(fmt.Sprintf(`WRITE +%d `, p.current.pid)).Match(locks)
}

// workerFrozen outlasts a worker's leases only in the long form.
var workerFrozen = fault{"SIGSTOP", func(f *fleet) {
	length := 3 * time.Second
	if chosen == long {
		length = 40 * time.Second
	}
	f.freeze(pick(f, f.workers[:]...), false, func() { time.Sleep(length) })
}}

// logHolderFrozen freezes the reader of Matomo's log in a call, with a backlog in its memory,
// until the others have sent that backlog. It needs smallCalls.
var logHolderFrozen = fault{"SIGSTOP of the log's reader", func(f *fleet) {
	const backlog = 50 * logBatch
	matomo, holder, others := f.vendors.Matomo, f.workers[0], []*process{f.inlineWeb, f.workers[1]}
	for _, p := range others {
		f.stop(p, syscall.SIGTERM)
	}
	matomo.SetFault(sandbox.ServerError)
	f.await("the backlog is taken", patience, func() bool { return f.send(holder, ingest, backlog, "") })
	before := matomo.Entries.Total()
	matomo.SetDelay(300 * time.Millisecond)
	matomo.SetFault(sandbox.Healthy)
	f.await("the backlog drains", patience, func() bool { return matomo.Entries.Total() > before+3*logBatch })
	f.freeze(holder, true, func() {
		matomo.SetDelay(0)
		startTogether(others...)
		f.await("the others send the backlog", patience, func() bool { return matomo.Entries.Total() > before+backlog })
	})
	f.pause(3 * time.Second)
}}

// checkFreezes counts the events that a resumed process sent to Matomo after another had,
// beyond the call that was in flight and the one that was about to begin.
func (t *tally) checkFreezes(v *verdict) {
	for _, e := range t.excuses {
		replayed := 0
		for _, r := range t.repeats {
			arrived := time.UnixMilli(r.before.arrived)
			if e.cause == frozen && r.service == orderedService && arrived.After(e.from) && arrived.Before(e.to) && r.at.After(e.to) {
				replayed++
			}
		}
		v.replayed += max(replayed-2*logBatch, 0)
	}
}
