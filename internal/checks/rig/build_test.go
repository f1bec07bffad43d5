//go:build linux

package rig

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const moduleRoot = "../../.."

// A mutation replaces one piece of the product's source, in a copy.
type mutation struct {
	file, old, new string
}

// build returns a folder with the programs webapp and worker. m may be nil.
func build(t *testing.T, m *mutation) string {
	t.Helper()
	dir := t.TempDir()
	args := []string{"build", "-buildvcs=false", "-o", dir}
	if m != nil {
		args = append(args, "-overlay", m.overlay(t))
	}
	cmd := exec.Command("go", append(args, "./cmd/worker", "./internal/checks/rig/webapp")...)
	cmd.Dir = moduleRoot
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return dir
}

// overlay writes the mutated copy, and returns the file that tells go build of it.
func (m *mutation) overlay(t *testing.T) string {
	t.Helper()
	original, err := filepath.Abs(filepath.Join(moduleRoot, m.file))
	require.NoError(t, err)
	source, err := os.ReadFile(original)
	require.NoError(t, err)
	require.Equal(t, 1, strings.Count(string(source), m.old), "%s has changed: find the new place of %q", m.file, m.old)

	dir := t.TempDir()
	mutated, overlay := filepath.Join(dir, "mutated.go"), filepath.Join(dir, "overlay.json")
	require.NoError(t, os.WriteFile(mutated, []byte(strings.Replace(string(source), m.old, m.new, 1)), 0o600))
	text, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{original: mutated}})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(overlay, text, 0o600))
	return overlay
}
