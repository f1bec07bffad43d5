//go:build !(linux || darwin || freebsd)

package sqlitefile

func diskSpace(string) (size, free int64) { return 0, 0 }
