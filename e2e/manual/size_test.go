package manual

import (
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheManualStaysShort(t *testing.T) {
	t.Parallel()
	pages, words := 0, 0
	require.NoError(t, fs.WalkDir(os.DirFS(root(t)), "docs", func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			pages++
			words += len(strings.Fields(read(t, name)))
		}
		return err
	}))
	assert.LessOrEqual(t, pages, 36, "pages")
	assert.LessOrEqual(t, words, 30_000, "words")
}
