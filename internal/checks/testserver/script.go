package testserver

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Node returns a command that runs Node.js in the folder where .ci/run installs
// the JavaScript clients, or skips the test.
func Node(tb testing.TB, args ...string) *exec.Cmd {
	tb.Helper()
	cache, _ := os.UserCacheDir()
	cmd := exec.CommandContext(tb.Context(), find(tb, "node"), args...)
	cmd.Dir = cmp.Or(os.Getenv("NODE_CLIENTS_DIR"), filepath.Join(cache, "postlude", "node"))
	if _, err := os.Stat(filepath.Join(cmd.Dir, "node_modules")); err != nil {
		tb.Skip("the JavaScript clients are not installed")
	}
	return cmd
}

// PHP returns a command that runs a script, or skips the test.
func PHP(tb testing.TB, script string) *exec.Cmd {
	tb.Helper()
	return exec.CommandContext(tb.Context(), find(tb, "php"), "-r", script)
}
