package breaker

import "time"

// Reason says why a breaker moved.
type Reason string

// The reasons for which a breaker moves by itself.
const (
	ReasonTripped     Reason = "tripped"      // failures reached the threshold
	ReasonPaused      Reason = "paused"       // the service asked for a pause
	ReasonProbing     Reason = "probing"      // the cooldown ended and a probe began
	ReasonProbeFailed Reason = "probe_failed" // the probe failed
	ReasonRecovered   Reason = "recovered"    // enough probes succeeded
)

// The manual actions.
const (
	ReasonReset        Reason = "reset"         // Breaker.Reset
	ReasonForcedOpen   Reason = "forced_open"   // Breaker.ForceOpen
	ReasonForcedClosed Reason = "forced_closed" // Breaker.ForceClosed
	ReasonReleased     Reason = "released"      // Breaker.Release
)

// Transition is a change of state or a manual action. Its times are on the
// store's clock.
type Transition struct {
	// Name is the breaker's name.
	Name string `json:"name"`
	// From is the state before. After a manual action it may equal To.
	From State `json:"from"`
	// To is the state after.
	To State `json:"to"`
	// Reason says why the breaker moved.
	Reason Reason `json:"reason"`
	// At is when it moved.
	At time.Time `json:"at"`
	// Seq rises, with gaps, over one breaker's transitions in the whole fleet.
	Seq int64 `json:"seq"`
	// Failures is the breaker's count afterwards.
	Failures int `json:"failures,omitzero"`
	// OpenUntil is the end of the cooldown that began, if one did.
	OpenUntil time.Time `json:"openUntil,omitzero"`
	// Who is who took a manual action.
	Who string `json:"who,omitzero"`
	// Why is the reason they gave.
	Why string `json:"why,omitzero"`
}

// Manual reports whether t is a manual action.
func (t Transition) Manual() bool {
	return t.Reason == ReasonReset || t.Reason == ReasonForcedOpen || t.Reason == ReasonForcedClosed || t.Reason == ReasonReleased
}

// record queues transitions for the history and the hook. It runs no user code.
func (b *Breaker) record(transitions []Transition) {
	if len(transitions) == 0 {
		return
	}
	b.registry.recent.add(transitions)
	b.registry.hook.enqueue(transitions)
	if b.link != nil {
		b.link.unsaved.add(transitions)
		signal(b.link.wake)
	}
}
