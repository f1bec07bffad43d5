// Package breaker provides named circuit breakers whose state can be shared by
// every process of a fleet.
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
package breaker
