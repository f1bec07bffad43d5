// Package breaker provides named circuit breakers whose state can be shared by
// every process of a fleet.
//
// Most programs need only [Registry.Get], and [Breaker.Do] or [Call] round the call. A refusal
// matches [ErrOpen], and [Mark] says that an error is no failure. An app has a registry;
// without one, call [NewRegistry].
//
// # How it works
//
// A [Registry] holds one [Breaker] per name. A closed breaker lets calls
// through and counts their failures. Past a threshold it opens and refuses
// every call with an [*OpenError]. After a cooldown one caller in the whole
// fleet becomes the probe, whose result closes the breaker or reopens it for
// longer.
//
// Each process decides from a snapshot, so a success through a healthy breaker
// and a refusal by an open one take no lock, allocate nothing and touch no
// [Store]. While a store is unavailable or slow, its breakers use local state.
// They share state again when it recovers.
//
// The package imports only the standard library. The stores are in redisstore
// and sqlstore; httpguard and sqlguard put a breaker around an HTTP transport
// and a database.
//
// # For operators' tools
//
// [Registry.Statuses], [Registry.History] and [Registry.StoreErr] show the state. [Breaker.Reset],
// [Breaker.ForceOpen], [Breaker.ForceClosed] and [Breaker.Release] change it.
//
// # For stores and Postlude's own packages
//
// [Store], [Watcher] and [Record] are for the author of a store. A program has no need of
// [Registry.Detached], [Permit.Ticket], [Breaker.Redeem], [Breaker.Changed], [Permit.Restart] or [Settings.Resolve].
package breaker
