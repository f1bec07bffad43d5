// Package runner runs a web app's fire-and-forget work after the response,
// within a time budget.
//
// A handler behind [Runner.Middleware] defers two kinds of task. A function
// ([Runner.Defer]) runs once, in this process. A typed task ([Lane.Defer])
// belongs to a [Service]: it is sent in batches behind the service's circuit
// breaker, and what cannot be sent now waits in a [Queue].
//
//	handler ─ Defer ─▶ scope ─ handler returns ─▶ wait ─▶ breaker ─▶ Send
//	                                               │ ▲
//	              open, out of budget, or failed   ▼ │   calls are admitted again
//	                                              queue ──▶ dead letters
//
// A task is delivered at least once from the moment it is in the queue, and
// keeps its id throughout. Each accepted task ends as delivered, dead or
// dropped, and is counted in a ledger that [Runner.Status] reads.
package runner
