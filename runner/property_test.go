package runner_test

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

var (
	soak = flag.Duration("soak", 0, "run the property test for this long, with fresh seeds")
	seed = flag.Uint64("seed", 0, "run the property test with this seed only")
)

// Two runners on one store get tasks with every option, for two services, while vendors and
// stores fail and the runners restart and freeze. What happened must be what docs/guarantees.md allows.
func TestFeaturesKeepTheirGuaranteesTogether(t *testing.T) {
	t.Parallel()
	run := func(seed uint64, parallel bool) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			if parallel {
				t.Parallel()
			}
			synctest.Test(t, func(t *testing.T) { newWorld(t, seed).play() })
		})
	}
	switch {
	case *seed != 0:
		run(*seed, false)
	case *soak > 0:
		seeds := 0
		for begun := time.Now(); time.Since(begun) < *soak; seeds++ {
			run(rand.Uint64(), false)
		}
		t.Log(seeds, "seeds")
	default:
		for seed := range uint64(32) {
			run(1+seed, true)
		}
	}
}

const (
	plainService   = "plain"
	orderedByKey   = "ordered"
	stepsInAWorld  = 120
	uniqueForARun  = 24 * time.Hour
	longestFreeze  = 40 * time.Second
	timeToSettleIn = 25 * time.Minute
)

var worldServices = []string{plainService, orderedByKey}

// world is a fleet, its stores and its vendors.
type world struct {
	t            *testing.T
	random       *rand.Rand
	queue, spill *disk
	services     map[string]runner.Service[string]
	members      [2]*member
	record       *record
	// Some worlds go without these, so that fewer of the guarantees' exceptions apply.
	freezes, storeTrouble bool
	// healthy says that the vendors only refuse single tasks, so no breaker may open.
	healthy bool
}

// member is one runner.
type member struct {
	*runner.Runner
	freezer  freezer
	breakers *breaker.Registry
	lanes    map[string]*runner.Lane[string]
}

func newWorld(t *testing.T, seed uint64) *world {
	t.Helper()
	w := &world{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), queue: newDisk(), spill: newDisk(),
		services: map[string]runner.Service[string]{}, record: newRecord(),
	}
	w.freezes, w.storeTrouble = w.oneIn(2), w.oneIn(3)
	w.healthy = !w.freezes && w.oneIn(2)
	for _, name := range worldServices {
		w.services[name] = runner.Service[string]{
			Name: name, Ordered: name == orderedByKey, MaxAttempts: 1000, About: aboutDrawn,
			BatchSize: []int{1, 1 + w.random.IntN(20)}[w.random.IntN(2)], Concurrency: 1 + w.random.IntN(4), MaxConcurrency: w.random.IntN(9),
			RatePerSecond: []float64{0, 0, 20}[w.random.IntN(3)],
			Linger:        []time.Duration{0, 0, 300 * time.Millisecond, time.Hour}[w.random.IntN(4)],
			Partition:     []func(string) string{nil, nil, partitionOfDrawn}[w.random.IntN(3)],
		}
	}
	for i := range w.members {
		w.start(i)
	}
	return w
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func (w *world) start(i int) {
	m, log := &member{lanes: map[string]*runner.Lane[string]{}}, slog.New(slog.DiscardHandler)
	var err error
	m.breakers, err = breaker.NewRegistry(breaker.Config{Logger: log, Settings: func(string) (breaker.Settings, error) {
		return breaker.Settings{Cooldown: 2 * time.Second, MaxCooldown: 10 * time.Second}, nil
	}})
	require.NoError(w.t, err)
	m.Runner, err = runner.New(runner.Config{
		Queue: w.queue.seenBy(&m.freezer), Spill: w.spill.seenBy(&m.freezer), Breakers: m.breakers, Logger: log, OnOutcome: w.record.ended,
	})
	require.NoError(w.t, err)
	for name, s := range w.services {
		s.Send = func(ctx context.Context, batch []string) error {
			if err := m.freezer.wait(ctx); err != nil {
				return err
			}
			if s.Partition != nil {
				w.record.checkOnePartition(batch)
			}
			return w.record.call(ctx, name, i, batch)
		}
		m.lanes[name], err = runner.Register(m.Runner, s)
		require.NoError(w.t, err)
	}
	w.members[i] = m
}

func (w *world) stop(i int, within time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), within)
	defer cancel()
	require.NoError(w.t, w.members[i].Shutdown(ctx), "a graceful stop loses nothing")
	if history, _ := w.members[i].breakers.History(w.t.Context(), 0); w.healthy {
		require.Empty(w.t, history, "a healthy service is never shut off")
	}
	require.NoError(w.t, w.members[i].breakers.Close())
}

func (w *world) play() {
	for range stepsInAWorld {
		i, service := w.random.IntN(len(w.members)), worldServices[w.random.IntN(len(worldServices))]
		switch n := w.random.IntN(100); {
		case n < 12 && w.healthy:
			w.record.setMood(service, moods[w.random.IntN(healthyMoods)])
		case n < 12:
			w.record.setMood(service, moods[w.random.IntN(len(moods))])
		case n < 17:
			w.cancel(i, service)
		case n < 21:
			w.purge(i, service)
		case n < 24:
			w.restart(i)
		case n < 28 && w.freezes:
			w.freeze(i)
		case n >= 28 && n < 36 && w.storeTrouble:
			w.troubleTheStores(service)
		case n >= 98:
			w.forget(i)
		default:
			w.request(i, service)
		}
		pass(2*time.Millisecond + time.Duration(w.random.IntN(40)*w.random.IntN(40))*time.Millisecond)
	}
	w.healTheStores()
	for _, name := range worldServices {
		w.record.setMood(name, nil)
	}
	w.record.locked(func() { w.record.settling = true })
	status := w.settle()
	for i := range w.members {
		w.stop(i, time.Minute)
	}
	w.record.check(w.t, status)
}

// settle waits until nothing is left to send.
func (w *world) settle() (status runner.Status) {
	busy := func(name string) bool {
		return status.Services[name].Tasks.Queued+status.Services[name].Scheduled > 0
	}
	for begun, quiet := time.Now(), 0; quiet < 2 && time.Since(begun) < timeToSettleIn; {
		pass(15 * time.Second)
		var err error
		status, err = w.members[0].Status(w.t.Context())
		require.NoError(w.t, err)
		if quiet++; slices.ContainsFunc(worldServices, busy) {
			quiet = 0
		}
	}
	return status
}

// request defers a few tasks in one scope.
func (w *world) request(i int, service string) {
	n := 1 + w.random.IntN(4)
	if w.oneIn(10) {
		n = 40
	}
	w.deferTasks(i, service, n, w.oneIn(4))
}

func (w *world) deferTasks(i int, service string, n int, durable bool) {
	ctx, end := w.members[i].Begin(w.t.Context())
	defer end()
	for range n {
		task := w.draw(i, service, durable)
		opts := w.record.add(task)
		w.record.deferred(task, w.members[i].lanes[service].Defer(ctx, task.id, opts...))
	}
}

// draw chooses a task's options. Keys are few, so that tasks meet.
func (w *world) draw(i int, service string, durable bool) *drawnTask {
	pick := func(oneIn int, prefix string, of int) string {
		if !w.oneIn(oneIn) {
			return ""
		}
		return fmt.Sprint(prefix, w.random.IntN(of))
	}
	task := &drawnTask{
		service: service, member: i, durable: durable, named: w.oneIn(2), alone: w.oneIn(10), priority: w.random.IntN(3),
		key: pick(3, "key", 8), supersedes: pick(12, "key", 8), unique: pick(4, fmt.Sprint("unique", len(w.record.tasks)/150, "-"), 12), rejected: w.oneIn(25),
	}
	if task.key != "" && task.unique != "" && w.oneIn(2) {
		task.unique = fmt.Sprint("unique ", task.key, " ", len(w.record.tasks)/60) // as for a cart's reminder
	}
	// Order holds among one process's tasks, and among all that are stored before they are sent.
	if task.order = pick(1, fmt.Sprint("member", i, "-"), 3); durable && w.oneIn(2) {
		task.order = pick(1, "stored-", 3)
	}
	if w.oneIn(60) {
		if task.fails = fromAnyAPI(404); !w.healthy && w.oneIn(2) {
			task.fails = errDown
		}
	}
	if w.oneIn(8) {
		task.delay = time.Duration(1+w.random.IntN(30_000)) * time.Millisecond
	}
	return task
}

func (w *world) cancel(i int, service string) {
	key := fmt.Sprint("key", w.random.IntN(8))
	if begun := time.Now(); w.members[i].lanes[service].Cancel(w.t.Context(), key) == nil {
		w.record.cancelled(service, key, begun)
	}
}

func (w *world) purge(i int, service string) {
	if !w.healthy && w.oneIn(2) { // Tasks that have failed hold their unique keys.
		w.record.setMood(service, always(errDown))
		w.deferTasks(i, service, 10, false)
		pass(500 * time.Millisecond)
		defer w.record.setMood(service, nil)
	}
	begun := time.Now()
	_, _ = w.members[i].PurgeQueue(w.t.Context(), service) // What it dropped is in the outcomes.
	w.record.purged(service, begun)
}

func (w *world) forget(i int) {
	shopper, begun := aboutDrawn(fmt.Sprint(w.random.IntN(10))), time.Now()
	result, err := w.members[i].Forget(w.t.Context(), shopper)
	w.record.forgot(shopper.UserIDs[0], begun, result, err)
}

func (w *world) restart(i int) {
	if w.oneIn(2) {
		w.healTheStores()
		pass(2 * time.Second)
	}
	w.unfill(w.spill) // Without a disk, a stop loses what is in memory.
	w.record.stopping(i)
	w.stop(i, time.Duration(4+w.random.IntN(15))*time.Second)
	w.start(i)
}

// freeze stops one runner for long enough that it may lose its leases, while the other works.
func (w *world) freeze(i int) {
	if w.oneIn(2) { // It may be in the middle of an ordered backlog.
		w.record.setMood(orderedByKey, takes(200*time.Millisecond))
		w.deferTasks(i, orderedByKey, 40, true)
		pass(time.Second)
	}
	w.members[i].freezer.freeze()
	begun := time.Now()
	for until := begun.Add(time.Duration(w.random.Int64N(int64(longestFreeze)))); time.Now().Before(until); {
		pass(3 * time.Second)
		if w.oneIn(3) {
			w.request(1-i, worldServices[w.random.IntN(len(worldServices))])
		}
	}
	w.members[i].freezer.thaw()
	w.record.thawed(i, begun)
	pass(3 * time.Second) // Its stores have timed out, and it finds them again.
}

func (w *world) troubleTheStores(service string) {
	switch w.random.IntN(6) {
	case 0:
		w.record.troubleBegins(true)
		w.queue.setDown(true)
	case 1, 2:
		w.record.troubleBegins(false)
		w.queue.setFull(service, true)
		w.spill.setFull(service, w.oneIn(3))
	default:
		w.healTheStores()
	}
}

func (w *world) unfill(d *disk) {
	for _, name := range worldServices {
		d.setFull(name, false)
	}
}

func (w *world) healTheStores() {
	w.queue.setDown(false)
	w.unfill(w.queue)
	w.unfill(w.spill)
	w.record.troubleEnds()
}
