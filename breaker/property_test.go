package breaker_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

// model is one breaker written as plainly as can be, with no store and no snapshot.
type model struct {
	s          breaker.Settings
	tripped    bool
	failures   []time.Time
	successes  int
	cooldown   time.Duration
	openUntil  time.Time
	leaseUntil time.Time
	touched    time.Time
	round      int // results of earlier rounds do not count
}

func (m *model) age() {
	if time.Since(m.touched) >= m.s.MaxCooldown+m.s.StateTTLBuffer {
		if m.tripped {
			m.round++
		}
		*m = model{s: m.s, round: m.round}
	}
	if m.s.Strategy == breaker.Count {
		m.failures = slices.DeleteFunc(m.failures, func(at time.Time) bool { return time.Since(at) >= m.s.Window })
	}
}

func (m *model) state() breaker.State {
	switch m.age(); {
	case !m.tripped:
		return breaker.Closed
	case time.Now().Before(m.openUntil):
		return breaker.Open
	default:
		return breaker.HalfOpen
	}
}

func (m *model) allow() (admitted, probe bool) {
	state := m.state()
	if state == breaker.HalfOpen && !time.Now().Before(m.leaseUntil) {
		m.round++
		m.leaseUntil, m.touched = time.Now().Add(m.s.ProbeTTL), time.Now()
		return true, true
	}
	return state == breaker.Closed, false
}

func (m *model) done(round int, outcome breaker.Outcome) {
	if m.age(); round != m.round {
		return
	}
	now := time.Now()
	switch {
	case m.tripped:
		m.round++
		m.leaseUntil, m.touched = time.Time{}, now
		switch outcome {
		case breaker.Failure:
			m.successes, m.cooldown = 0, min(2*m.cooldown, m.s.MaxCooldown)
			m.openUntil = now.Add(m.cooldown)
		case breaker.Success:
			if m.successes++; m.successes == m.s.SuccessThreshold {
				*m = model{s: m.s, round: m.round}
			}
		case breaker.Neutral:
		}
	case outcome == breaker.Failure:
		m.failures, m.touched = append(m.failures, now), now
		if len(m.failures) >= m.s.Threshold {
			m.round++
			m.tripped, m.cooldown, m.openUntil = true, m.s.Cooldown, now.Add(m.s.Cooldown)
		}
	case outcome == breaker.Success && m.s.Strategy == breaker.Consecutive:
		m.failures = nil
	}
}

// A fleet is several instances on one store, driven at random.
type fleet struct {
	t          *testing.T
	rng        *rand.Rand
	store      breaker.Store
	settings   breaker.Settings
	registries []*breaker.Registry
	flights    []flight
	model      *model // nil where instances may lag, and only the invariants hold
}

type flight struct {
	instance, round int
	permit          breaker.Permit
	started         time.Time
}

func (f *fleet) boot() *breaker.Registry {
	return newRegistry(f.t, breaker.Config{Store: f.store}, f.settings)
}

func (f *fleet) begin(instance int) {
	permit, err := get(f.t, f.registries[instance], "api").Allow(f.t.Context())
	next := flight{instance: instance, permit: permit, started: time.Now()}
	if f.model != nil {
		admitted, probe := f.model.allow()
		require.Equal(f.t, admitted, err == nil, "admitted")
		require.Equal(f.t, probe, permit.Probe(), "probe")
		next.round = f.model.round
	}
	if permit.Probe() {
		require.False(f.t, slices.ContainsFunc(f.flights, func(other flight) bool {
			return other.permit.Probe() && time.Since(other.started) < f.settings.ProbeTTL
		}), "two live probes")
	}
	if err == nil {
		f.flights = append(f.flights, next)
	}
}

func (f *fleet) end() {
	i := slices.IndexFunc(f.flights, func(c flight) bool { return c.instance >= 0 && f.rng.IntN(2) == 0 })
	if i < 0 {
		return
	}
	outcome := []breaker.Outcome{breaker.Failure, breaker.Failure, breaker.Success, breaker.Neutral}[f.rng.IntN(4)]
	f.flights[i].permit.Done(breaker.Mark(errDown, outcome))
	if f.model != nil {
		f.model.done(f.flights[i].round, outcome)
	}
	f.flights = slices.Delete(f.flights, i, i+1)
}

// crash replaces an instance. Its calls never report.
func (f *fleet) crash(instance int) {
	require.NoError(f.t, f.registries[instance].Close())
	f.registries[instance] = f.boot()
	for i := range f.flights {
		if f.flights[i].instance == instance {
			f.flights[i].instance = -1
		}
	}
}

func (f *fleet) run(steps int) {
	for range steps {
		instance := f.rng.IntN(len(f.registries))
		switch n := f.rng.IntN(100); {
		case n < 42:
			f.begin(instance)
		case n < 82:
			f.end()
		case n < 85:
			f.crash(instance)
		case n < 99:
			time.Sleep(time.Duration(1+f.rng.IntN(4)) * time.Second)
		default:
			time.Sleep(time.Duration(f.rng.IntN(30)) * time.Second)
		}
		synctest.Wait()
		for _, r := range f.registries {
			if f.model != nil {
				requireState(f.t, f.model.state(), get(f.t, r, "api"))
			}
		}
	}
}

// checkRecovery checks that nothing is stuck: once cooldown and lease have passed, and
// sooner than the state would expire, successes close the breaker everywhere.
func (f *fleet) checkRecovery() {
	pass(f.settings.MaxCooldown)
	for range f.settings.SuccessThreshold + f.settings.MinRequests {
		if call(get(f.t, f.registries[0], "api"), nil) != nil {
			pass(f.settings.Cooldown) // a Rate breaker may have opened on its old failures
		}
	}
	repeat(f.t, get(f.t, f.registries[0], "api"), f.settings.SuccessThreshold, nil)
	pass(time.Second)
	for _, r := range f.registries {
		requireState(f.t, breaker.Closed, get(f.t, r, "api"))
	}
}

func TestRandomFleetsFollowTheModelWithOneProbeAndNeverStick(t *testing.T) {
	for seed := range uint64(60) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				rng := rand.New(rand.NewPCG(seed, 1))
				f := &fleet{t: t, rng: rng, store: newRemoteStore(), settings: breaker.Settings{
					Strategy:  []breaker.Strategy{breaker.Consecutive, breaker.Count, breaker.Rate}[seed%3],
					Threshold: 1 + rng.IntN(4), SuccessThreshold: 1 + rng.IntN(3), MinRequests: 4, Window: 6 * time.Second,
					Cooldown: 2 * time.Second, MaxCooldown: 7 * time.Second, StateTTLBuffer: 10 * time.Second,
					ProbeTTL: time.Duration(1+rng.IntN(5)) * time.Second,
				}}
				if seed%2 == 0 && f.settings.Strategy != breaker.Rate {
					f.store, f.model = breaker.NewMemoryStore(), &model{s: f.settings}
				}
				for range 2 + rng.IntN(3) {
					f.registries = append(f.registries, f.boot())
				}
				f.run(250)
				f.checkRecovery()
			})
		})
	}
}
