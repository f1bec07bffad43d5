//go:build linux

package rig

import (
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// A scenario puts one fleet through its faults, in a seeded order, under steady load.
type scenario struct {
	name    string
	from    form // the smallest that runs it
	store   func(*fleet)
	vars    map[string]string
	faults  []fault
	signals []syscall.Signal // may come in the middle of another fault
	// events is the least that the long form gets accepted. It repeats the faults until then.
	events int64
}

var (
	term       = []syscall.Signal{syscall.SIGTERM}
	termOrKill = []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}

	stops, kills = processFaults(syscall.SIGTERM), processFaults(syscall.SIGKILL)
	badInput     = []fault{lastingPoison, undecodableEntry, newerEntry}
)

// brisk lets a breaker recover in seconds.
var brisk = map[string]string{
	"APP_CB_DEFAULT_COOLDOWN_SECONDS": "0.5", "APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS": "2",
	"APP_META_TIMEOUT_SECONDS": "5", "APP_MATOMO_TIMEOUT_SECONDS": "5", "APP_CRM_TIMEOUT_SECONDS": "5",
}

// patient is for a scenario that shares the machine with other tests. A call that
// timed out there would be a repeat with no fault to explain it.
var patient = map[string]string{
	"APP_DEFERRED_TASK_BUDGET_SECONDS": "90", "APP_META_TIMEOUT_SECONDS": "60", "APP_MATOMO_TIMEOUT_SECONDS": "60", "APP_CRM_TIMEOUT_SECONDS": "60",
}

var scenarios = []scenario{
	// No fault in these excuses a repeat.
	{name: "sqlite-stops", from: quick, store: onSQLite, vars: patient, faults: stops},
	{
		name: "sqlite-graceful", from: short, store: onSQLite, signals: term, events: 200_000,
		faults: slices.Concat(stops, vendorFaults),
	},
	{
		name: "redis-graceful", from: short, store: onRedis, signals: term, events: 150_000,
		faults: slices.Concat(stops, vendorFaults, []fault{redisSluggish, redisFull}),
	},
	{
		name: "sqlite-disk", from: short, store: onSmallDisk(onSQLite), events: 60_000,
		faults: []fault{diskFull, duringOutage(diskFull), writesFail, duringOutage(writesFail), readOnlyAtStart},
	},
	{name: "sqlite-tiny-disk", from: short, store: onTinyDisk, events: 30_000, faults: []fault{backlogFillsDisk}},
	{name: "redis-shared", from: short, store: onShopsRedis, events: 30_000, faults: []fault{backlogOutgrowsRedis}},
	{name: "redis-worker-cut-off", from: short, store: onRedis, vars: localBreakers, events: 30_000, faults: []fault{workerCutOff}},
	{name: "sqlite-poison", from: short, store: onSQLite, vars: fewAttempts, faults: badInput},
	{name: "redis-poison", from: short, store: onRedis, vars: fewAttempts, faults: badInput},

	{name: "sqlite-freezes", from: short, store: onSQLite, vars: smallCalls, faults: freezes},
	{name: "redis-freezes", from: short, store: onRedis, vars: smallCalls, faults: freezes},
	{
		name: "sqlite-crashes", from: short, store: onSQLite, signals: termOrKill, events: 200_000,
		faults: slices.Concat(kills, vendorFaults, []fault{lostAnswers, allKilled}),
	},
	{
		name: "sqlite-damage", from: short, store: onSQLite, events: 20_000,
		faults: []fault{duringOutage(damagedAtRest), withDeadLetter(damagedInUse), withDeadLetter(duringOutage(damagedInUse))},
	},
	{
		name: "redis-crashes", from: short, store: onRedis, signals: termOrKill, events: 150_000,
		faults: slices.Concat(kills, []fault{lostAnswers, allKilled, passingPoison, vendorFlaps}),
	},
	{
		name: "redis-outages", from: short, store: onSmallDisk(onRedis), signals: termOrKill, events: 120_000,
		faults: []fault{redisStopped, duringOutage(redisKilled), redisSlow, redisAbsentAtStart, duringOutage(redisAndDiskDown)},
	},
	{
		name: "sentinel", from: short, store: onSentinel, signals: termOrKill, events: 100_000,
		faults: []fault{duringOutage(masterKilled), masterReplaced},
	},
	{
		name: "cluster", from: short, store: onCluster, signals: termOrKill, events: 100_000,
		faults: []fault{nodeKilled, duringOutage(redisKilled), redisAbsentAtStart, inBundle(syscall.SIGKILL), vendorFlaps},
	},
}

// A mutant is the product with one of its rules broken. The
// rig must notice.
type mutant struct {
	scenario
	mutation
	caught func(verdict) bool
}

func losesEvents(v verdict) bool { return v.lost > 0 }

var mutants = []mutant{
	{
		scenario{name: "mutant-merges-backwards", from: short, store: onSQLite, faults: []fault{duringOutage(fault{"a wait", (*fleet).endure})}},
		mutation{"runner/internal/order/load.go", "slices.SortStableFunc(t.merging, model.Compare)", "slices.Reverse(t.merging)"},
		func(v verdict) bool { return v.overtaken > 0 },
	},
	{
		scenario{name: "mutant-acks-before-sending", from: short, store: onSQLite, faults: []fault{inBundle(syscall.SIGKILL), allKilled}},
		mutation{"runner/internal/reader/reader.go", "if !syncx.Wait(ctx, lease.Done()) {", "if lease.Size() > 0 {\nreturn nil\n} else if !syncx.Wait(ctx, lease.Done()) {"},
		losesEvents,
	},
	{
		scenario{name: "mutant-acks-before-sending-redis", from: long, store: onRedis, faults: []fault{inBundle(syscall.SIGKILL), allKilled}},
		mutation{"runner/redisqueue/consume.go", "if err := c.handle(handling, b); err != nil {", "go c.handle(ctx, b)\nif err := handling.Err(); err != nil {"},
		losesEvents,
	},
	{
		scenario{name: "mutant-answers-before-storing", from: long, store: onSQLite, faults: []fault{writesFail}},
		mutation{"runner/internal/pipeline/batch.go", "return commit.Wait()", "_ = commit\nreturn nil"},
		losesEvents,
	},
	{
		scenario{name: "mutant-returns-half-sent-bundles", from: long, store: onSQLite, faults: []fault{inBundle(syscall.SIGTERM)}},
		mutation{"runner/internal/reader/reader.go", "if !takenBack && len(rest) < lease.Size() {", "if false {"},
		func(v verdict) bool { return v.unexplained > 0 },
	},
	{
		scenario{name: "mutant-ignores-keys", from: long, store: onSQLite, faults: []fault{vendorFlaps, vendorFlaps}},
		mutation{"runner/internal/keys/keys.go", "if !slices.ContainsFunc(batch,", "if true || !slices.ContainsFunc(batch,"},
		func(v verdict) bool { return v.unwanted[outdated] > 0 && v.unwanted[duplicate] > 0 },
	},
	{
		scenario{name: "mutant-outlives-its-lease", from: long, store: onRedis, vars: smallCalls, faults: []fault{logHolderFrozen}},
		mutation{"runner/internal/model/lease.go", "func (t *Tenure) Covers(at time.Time) bool {", "func (t *Tenure) Covers(at time.Time) bool {\nreturn true\n"},
		func(v verdict) bool { return v.replayed > 0 },
	},
}

func TestRig(t *testing.T) {
	programs := build(t, nil)
	t.Run("faults", func(t *testing.T) { testFaults(t, programs) })
	if chosen == long {
		t.Run("backlog", func(t *testing.T) { testBacklog(t, programs) })
	}
}

// atOnce is how many fleets two cores carry, by form. With more, calls time out
// with no fault at work.
var atOnce = map[form]int{quick: 1, short: 7, long: 4}

func testFaults(t *testing.T, programs string) {
	t.Helper()
	mutated := map[string]string{} // Built first, so that the compiler starves no fleet.
	for _, m := range mutants {
		if m.from <= chosen {
			mutated[m.name] = build(t, &m.mutation)
		}
	}
	if chosen > quick {
		// Kills need no syncs, and so many fleets would stall one disk for seconds.
		t.Setenv("TMPDIR", mountMemory(t, t.TempDir(), "50%"))
	}
	var (
		running errgroup.Group
		mu      sync.Mutex
		total   = verdict{dead: map[string]int{}, repeats: map[string]int{}, unwanted: map[string]int{}}
		faults  = map[string]int{}
	)
	running.SetLimit(atOnce[chosen])
	for _, m := range mutants {
		concurrently(t, &running, m.scenario, func(t *testing.T) {
			_, v := m.run(t, mutated[m.name])
			assert.True(t, m.caught(v), "the rig did not notice")
		})
	}
	for _, s := range slices.Backward(scenarios) { // the slowest first
		concurrently(t, &running, s, func(t *testing.T) {
			f, v := s.run(t, programs)
			assert.Zero(t, v.lost, "promised events were lost:\n%s", strings.Join(v.examples, "\n"))
			assert.Zero(t, v.unexplained, "events were repeated without a cause:\n%s", strings.Join(v.examples, "\n"))
			assert.Zero(t, v.overtaken, "events of one visitor arrived out of order:\n%s", strings.Join(v.examples, "\n"))
			assert.Empty(t, v.unwanted, "tasks arrived against their options:\n%s", strings.Join(v.examples, "\n"))
			assert.Zero(t, v.replayed, "a resumed process sent what another had sent")
			assert.Empty(t, v.strays)
			assert.Positive(t, v.tasks)
			assert.Equal(t, f.mayDie, sum(v.dead), "only poison becomes a dead letter")
			assert.Positive(t, v.promised)

			mu.Lock()
			defer mu.Unlock()
			total.add(v)
			addTo(faults, f.faults)
		})
	}
	require.NoError(t, running.Wait())
	t.Logf("seed %d, mutants aside: %v", *seed, total)
	t.Logf("faults: %s", breakdown(faults))
}

// concurrently does without t.Parallel, which would run only one test for each core.
func concurrently(t *testing.T, running *errgroup.Group, s scenario, test func(*testing.T)) {
	t.Helper()
	if s.from <= chosen {
		running.Go(func() error { t.Run(s.name, test); return nil })
	}
}

// loadTime is the time over which the long form spreads a scenario's events.
const loadTime = 210 * time.Second

func (s scenario) run(t *testing.T, programs string) (*fleet, verdict) {
	t.Helper()
	f := newFleet(t, programs)
	s.store(f)
	f.serveTasks()
	f.set(brisk)
	f.set(s.vars)
	f.signals = s.signals
	f.start()

	perSecond, events, rest := 40.0, int64(0), 500*time.Millisecond
	if chosen == long {
		perSecond, events, rest = max(perSecond, float64(s.events)/loadTime.Seconds()), s.events, 2*time.Second
	}
	stopLoad, stopTasks := f.startLoad(perSecond), f.startTasks()
	f.await("events arrive", patience, func() bool { return f.vendors.Meta.Events.Total() > 0 })
	deadline := time.Now().Add(4 * loadTime)
	for round := 0; round == 0 || f.accepted.Load() < events; round++ {
		if time.Now().After(deadline) {
			t.Errorf("only %d of %d events were accepted in time", f.accepted.Load(), events)
			break
		}
		for _, i := range f.random.Perm(len(s.faults)) {
			if round == 0 || f.accepted.Load() < events {
				f.pause(rest)
				f.suffer(s.faults[i])
			}
		}
	}
	stopLoad()
	stopTasks()
	f.note("load stopped")

	f.rescue()
	f.settle(f.workers[0])
	for _, check := range f.lastChecks {
		check()
	}
	for _, p := range f.processes() {
		p.stop(syscall.SIGTERM)
	}
	f.admitReportedOutages()
	v := f.tally.verdict()
	t.Logf("%d faults; %v", sum(f.faults), v)
	return f, v
}
