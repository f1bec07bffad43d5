// Package outbox tests the outbox on each kind of database. The module e2e/mattn adds the driver that needs cgo.
//
// The tests are left out under the race detector, which slows the SQLite queue past its timeouts at this load.
package outbox
