// Package outbox tests the outbox on each kind of database. The module e2e/mattn adds the driver that needs cgo.
package outbox
