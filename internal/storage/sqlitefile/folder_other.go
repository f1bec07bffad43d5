//go:build !unix

package sqlitefile

import "context"

const shared, alone = 0, 1

// withFolder needs no lock on Windows, which renames no file that SQLite has open.
func withFolder(_ context.Context, _ string, _ int, fn func() error) error { return fn() }
