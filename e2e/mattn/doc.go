// Package mattn tests a shop that opens its SQLite file with mattn/go-sqlite3, a second
// copy of SQLite beside ours. It is a module of its own, because that driver needs cgo.
package mattn
