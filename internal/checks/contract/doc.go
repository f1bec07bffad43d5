// Package contract has no code. Its tests hold the whole module to two promises:
// the public API only grows, and each folder imports only what it may.
package contract
