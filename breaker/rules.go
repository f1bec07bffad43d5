package breaker

import (
	"cmp"
	"time"
)

// This file holds every rule of the state machine, as pure functions. Stores
// only keep what they return.

// An event is a request for admission, a result, or a manual action.
type event struct {
	kind eventKind

	timeout time.Duration // admission: what the call may take, or 0

	outcome    Outcome       // result
	generation int64         // result: the generation that admitted the call
	probe      bool          // result: the call was the probe
	pause      time.Duration // result: a pause that the service asked for
	calls      int           // result: how many calls ended this way
	age        time.Duration // result: how long ago they ended

	action   Reason // manual action
	who, why string // manual action
}

type eventKind int

const (
	admission eventKind = iota
	result
	manualAction
)

// An effect says what an event did.
type effect struct {
	changed  bool   // the state must be stored
	admitted bool   // the call may go ahead
	reason   Reason // why the breaker moved, if it did
}

// step returns the state that follows st when ev happens at now.
func (s *Settings) step(st state, ev event, now time.Time) (state, effect) {
	st = s.current(st, now)
	var eff effect
	switch {
	case ev.kind == admission:
		eff = s.admit(&st, ev.timeout, now)
	case ev.kind == manualAction:
		eff = override(&st, ev.action, now)
	case !st.accepts(ev.generation, ev.probe):
	case ev.probe:
		eff = s.endProbe(&st, ev, now)
	default:
		eff = s.count(&st, ev, now)
	}
	if eff.changed {
		st.UpdatedAt, st.ExpiresAt = now, s.expiry(&st, now)
	}
	return st, eff
}

// current returns st as of now: reset if it has expired, and without old buckets.
func (s *Settings) current(st state, now time.Time) state {
	if !st.ExpiresAt.IsZero() && !now.Before(st.ExpiresAt) {
		return state{State: Closed, Generation: st.Generation}
	}
	if st.State == Closed && s.Strategy != Consecutive {
		st.Window = st.Window.after(now.Add(-s.Window))
		st.Failures, _ = st.Window.totals()
	}
	return st
}

func (s *Settings) expiry(st *state, now time.Time) time.Time {
	if st.Forced {
		return time.Time{}
	}
	keep := max(s.MaxCooldown, st.ProbeUntil.Sub(now))
	if s.Strategy != Consecutive {
		keep = max(keep, s.Window)
	}
	return now.Add(keep + s.StateTTLBuffer)
}

// retryAt returns when a breaker that is neither closed nor forced next admits a probe.
func (st *state) retryAt() time.Time {
	if st.ProbeUntil.After(st.OpenUntil) {
		return st.ProbeUntil
	}
	return st.OpenUntil
}

func (s *Settings) admit(st *state, timeout time.Duration, now time.Time) effect {
	if st.State == Closed {
		return effect{admitted: true}
	}
	if st.Forced || now.Before(st.retryAt()) {
		return effect{}
	}
	eff := effect{changed: true, admitted: true}
	if st.State == Open {
		st.State, eff.reason = HalfOpen, ReasonProbing
	}
	// The extra tenth lets a probe that times out report before it is replaced.
	timeout = min(timeout, maxDuration)
	st.ProbeUntil = now.Add(max(cmp.Or(s.ProbeTTL, time.Duration(st.Cooldown)), timeout+timeout/10))
	st.advance(now)
	return eff
}

// accepts reports whether st is still the state that admitted a call.
func (st *state) accepts(generation int64, probe bool) bool {
	if probe {
		return st.State == HalfOpen && generation == st.Generation
	}
	// A closed record that the store has let expire comes back as generation 0.
	return st.State == Closed && !st.Forced && generation >= st.Generation
}

func (s *Settings) endProbe(st *state, ev event, now time.Time) effect {
	st.ProbeUntil = time.Time{}
	switch ev.outcome {
	case Failure:
		st.Failures++
		st.LastFailure = now
		if ev.pause > 0 {
			return st.open(min(ev.pause, s.MaxCooldown), ReasonPaused, now)
		}
		longer := float64(max(time.Duration(st.Cooldown), s.Cooldown)) * s.CooldownMultiplier
		st.Cooldown = seconds(min(longer, float64(s.MaxCooldown)))
		return st.open(time.Duration(st.Cooldown), ReasonProbeFailed, now)
	case Success:
		st.ProbeSuccesses++
		if st.ProbeSuccesses >= s.SuccessThreshold {
			st.clear(now)
			return effect{changed: true, reason: ReasonRecovered}
		}
	default:
	}
	st.advance(now)
	return effect{changed: true}
}

// count applies the result of calls through a closed breaker.
func (s *Settings) count(st *state, ev event, now time.Time) effect {
	calls := bucket{Start: now.Add(-ev.age)}
	switch {
	case ev.outcome == Failure:
		calls.Failures = ev.calls
		st.Failures += ev.calls
		st.LastFailure = now
	case ev.outcome == Success && s.onSuccess(st) != ignoreSuccess:
		calls.Successes = ev.calls
		st.Failures = 0
	default:
		return effect{}
	}
	if s.Strategy != Consecutive {
		st.Window = st.Window.add(calls, s.Window).after(now.Add(-s.Window))
		st.Failures, _ = st.Window.totals()
	}

	switch {
	case s.off():
	case ev.pause > 0:
		st.Cooldown = seconds(s.Cooldown)
		return st.open(min(ev.pause, s.MaxCooldown), ReasonPaused, now)
	case s.trips(st):
		st.Cooldown = seconds(s.Cooldown)
		return st.open(s.Cooldown, ReasonTripped, now)
	}
	return effect{changed: true}
}

func (s *Settings) trips(st *state) bool {
	if s.Strategy != Rate {
		return st.Failures >= s.Threshold
	}
	failures, calls := st.Window.totals()
	return calls >= s.MinRequests && float64(failures)*100 >= s.FailureRate*float64(calls)
}

// A successPolicy says how much a success matters in a state.
type successPolicy int

const (
	ignoreSuccess successPolicy = iota // it would change nothing
	batchSuccess                       // it counts, but can wait for the next write
	writeSuccess                       // it may decide whether the breaker opens
)

func (s *Settings) onSuccess(st *state) successPolicy {
	switch {
	case st.State != Closed || st.Forced || s.Strategy == Count:
		return ignoreSuccess
	case s.Strategy == Consecutive && st.Failures == 0:
		return ignoreSuccess
	case s.Strategy == Consecutive:
		return writeSuccess
	}
	// From half the failure rate up, successes batched here could let another
	// process's failures open the breaker wrongly.
	failures, calls := st.Window.totals()
	if failures > 0 && float64(failures)*100 >= s.FailureRate/2*float64(calls) {
		return writeSuccess
	}
	return batchSuccess
}

// override applies a manual action.
func override(st *state, action Reason, now time.Time) effect {
	if action == ReasonReleased && !st.Forced {
		return effect{}
	}
	st.clear(now)
	st.Forced = action == ReasonForcedOpen || action == ReasonForcedClosed
	if action == ReasonForcedOpen {
		st.State, st.OpenedAt = Open, now
	}
	return effect{changed: true, reason: action}
}

// supersedes reports whether st, which a process kept while it was cut off from
// the store, should replace the stored state. The later change wins, but a
// stored forced state always stays.
func (st *state) supersedes(stored *state) bool {
	if stored.Forced || st.UpdatedAt.IsZero() {
		return false
	}
	return cmp.Or(cmp.Compare(st.Generation, stored.Generation), st.UpdatedAt.Compare(stored.UpdatedAt)) > 0
}

func (st *state) open(d time.Duration, reason Reason, now time.Time) effect {
	st.State, st.OpenedAt, st.OpenUntil = Open, now, now.Add(d)
	st.ProbeSuccesses, st.Window = 0, nil
	st.advance(now)
	return effect{changed: true, reason: reason}
}

func (st *state) clear(now time.Time) {
	*st = state{State: Closed, Generation: st.Generation}
	st.advance(now)
}

func (st *state) advance(now time.Time) {
	st.Generation = max(st.Generation+1, now.UnixMicro())
}
