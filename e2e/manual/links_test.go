package manual

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	link        = regexp.MustCompile("]\\(([^):]+)\\)(?:[^`]|$)")
	pathInCode  = regexp.MustCompile(`\b(docs/[\w/-]+\.md(?:#[\w-]+)?)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	punctuation = regexp.MustCompile(`[^\w -]`)
)

func TestEveryLinkToTheDocsLeadsSomewhere(t *testing.T) {
	t.Parallel()
	files := os.DirFS(root(t))
	require.NoError(t, fs.WalkDir(files, ".", func(name string, _ fs.DirEntry, err error) error {
		switch path.Ext(name) {
		case ".git":
			return fs.SkipDir
		case ".md":
			for _, found := range link.FindAllStringSubmatch(codeBlock.ReplaceAllString(read(t, name), ""), -1) {
				target := path.Join(path.Dir(name), found[1])
				if found[1][0] == '#' {
					target = name + found[1]
				}
				assertExists(t, files, name, target)
			}
		case ".go", ".yml", ".js", ".html", ".service", ".example":
			for _, target := range pathInCode.FindAllString(read(t, name), -1) {
				assertExists(t, files, name, target)
			}
		}
		return err
	}))
}

func assertExists(t *testing.T, files fs.FS, from, target string) {
	t.Helper()
	name, anchor, _ := strings.Cut(target, "#")
	if _, err := fs.Stat(files, name); !assert.NoError(t, err, "in %s", from) || anchor == "" {
		return
	}
	for _, found := range heading.FindAllStringSubmatch(read(t, name), -1) {
		if strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(found[1]), ""), " ", "-") == anchor {
			return
		}
	}
	t.Errorf("%s links to %s, which has no such heading", from, target)
}
