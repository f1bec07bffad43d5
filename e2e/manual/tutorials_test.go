package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheGoTutorial(t *testing.T) {
	t.Parallel()
	r := newReader(t)
	require.NoError(t, os.Symlink(root(t), filepath.Join(r.dir, "postlude")))
	r.follow(read(t, "docs/tutorial.md"))
}

func TestThePHPTutorial(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("php"); err != nil {
		t.Skip("php is not installed")
	}
	r := newReader(t)
	r.run("go -C '"+root(t)+`' build -o "$PWD/" ./cmd/worker`, "")
	r.follow(read(t, "docs/tutorial-php.md"))
}

func TestTheREADME(t *testing.T) {
	t.Parallel()
	readme, r := read(t, "README.md"), newReader(t)
	clone, err := os.ReadDir(root(t))
	require.NoError(t, err)
	for _, entry := range clone { // Links, so that what the commands write stays out of the real clone.
		if name := entry.Name(); name[0] != '.' && name != "bin" {
			require.NoError(t, os.Symlink(filepath.Join(root(t), name), filepath.Join(r.dir, name)))
		}
	}
	const thisTest = "$ go test ./...\n"
	require.Contains(t, readme, thisTest)
	r.follow(strings.Replace(readme, thisTest, "", 1))

	// Its code and its variables are the tutorials', which are run.
	oneLine := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	tutorials := oneLine(read(t, "docs/tutorial.md") + read(t, "docs/tutorial-php.md"))
	for _, block := range codeBlock.FindAllStringSubmatch(readme, -1) {
		if block[1] != "console" {
			for line := range strings.Lines(block[2]) {
				code, _, _ := strings.Cut(line, " # ")
				assert.Contains(t, tutorials, oneLine(code))
			}
		}
	}
}
