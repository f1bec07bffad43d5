// Package runner runs a web app's fire-and-forget work after the response,
// within a time budget.
//
// Most programs need only these:
//
//   - [Register] adds a [Service], and returns its [Lane].
//   - [Lane.Defer] and [Lane.DeferTx] take a task, with an [Option] such as [Durable], [After] or [Key].
//   - The service's Send returns nil, an error to be retried, or an answer such as [Rejected].
//   - [Runner.Middleware] goes round the handler, or [Runner.Begin] round other work.
//
// core.Open and postlude.Open give a runner that is set up from variables, and stop it.
// Without them, call [New] and [Runner.Shutdown]. Package runnertest is for tests.
//
// # How it works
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
//
// # For operators' tools
//
// The worker and its dashboard are built on [Runner.Status], [Runner.Ready], [Runner.Find],
// [Runner.Forget], [Runner.PurgeQueue] and the methods for dead letters: [Runner.DeadLetters],
// [Runner.FindDead], [Runner.RetryDead], [Runner.RetryAllDead], [Runner.PurgeDead] and [Runner.PurgeAllDead].
//
// # For Postlude's own packages
//
// A program has no need of [Config.Divert], [Runner.Diverts], [Config.OutboxInsert], [GeneratedID],
// [Runner.Mode] or [Runner.Report]. [Runner.DeferJSON], [Runner.Cancel] and [Runner.Services] serve
// tasks that arrive as JSON. [Lane.Skip], [Lane.SkipTask] and [Lane.Note] are for a vendor's client.
package runner
