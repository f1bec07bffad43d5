package contract

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const listing = "../../../api.txt"

// releases holds each released commit's listing, which is never regenerated.
var releases = map[string]string{"ed188d3": "testdata/v1/api.txt", "57903b2": "testdata/v2/api.txt"}

var update = flag.Bool("update", false, "add new names to api.txt; none is ever removed")

func TestThePublicAPIOnlyGrows(t *testing.T) {
	t.Parallel()
	promised, current := readLines(t, listing), publicAPI(t)

	for commit, released := range releases {
		assert.Empty(t, without(readLines(t, released), current), "release %s has these", commit)
	}
	assert.Empty(t, without(promised, current), "these were removed or changed, which breaks users' programs")
	added := without(current, promised)
	if *update {
		all := slices.Sorted(slices.Values(append(promised, added...)))
		require.NoError(t, os.WriteFile(listing, []byte(strings.Join(all, "\n")+"\n"), 0o600))
		return
	}
	assert.Empty(t, added, "these are new: if they are to be kept for good, run `make api`")
}

func readLines(t *testing.T, path string) (lines []string) {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	for line := range strings.Lines(string(data)) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return lines
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

// publicAPI returns a line for each name that a user's program can mention.
func publicAPI(t *testing.T) (lines []string) {
	t.Helper()
	packages, err := list()
	require.NoError(t, err)
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(packages[path].Export) })
	for _, p := range packages {
		dir := folder(p.ImportPath)
		if dir == "" || p.Name == "main" || p.Export == "" || strings.Contains(dir+"/", "internal/") {
			continue
		}
		pkg, err := compiled.Import(p.ImportPath)
		require.NoError(t, err)
		d := describer{pkg}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				for _, line := range d.object(pkg.Scope().Lookup(name)) {
					lines = append(lines, strings.TrimSuffix("postlude/"+dir, "/.")+": "+line)
				}
			}
		}
	}
	return lines
}

type describer struct {
	pkg *types.Package
}

// parameterName matches the name of a parameter or result, which may change freely.
// The compiler names some results itself, as in "#rv1".
var parameterName = regexp.MustCompile(`([(]|, )[#a-z_]\w* ([^ ])`)

// loneResult matches the brackets that a single result has only for its name.
var loneResult = regexp.MustCompile(`[)] [(]([^,()]+)[)]`)

func (d describer) text(t types.Type) string {
	s := types.TypeString(t, func(p *types.Package) string {
		if p == d.pkg {
			return ""
		}
		return p.Name()
	})
	return loneResult.ReplaceAllString(parameterName.ReplaceAllString(s, "$1$2"), ") $1")
}

func (d describer) object(o types.Object) []string {
	switch o := o.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", o.Name(), d.text(o.Type()), o.Val())}
	case *types.Func:
		return []string{"func " + o.Name() + strings.TrimPrefix(d.text(o.Type()), "func")}
	case *types.TypeName:
		return d.named(o)
	}
	return []string{"var " + o.Name() + " " + d.text(o.Type())}
}

func (d describer) named(o *types.TypeName) (lines []string) {
	t, head := types.Unalias(o.Type()), "type "+d.text(o.Type())
	switch u := t.Underlying().(type) {
	case *types.Struct:
		lines = append(lines, head+" struct")
		if types.Comparable(t) {
			lines = append(lines, "comparable "+o.Name())
		}
		for i := range u.NumFields() {
			if f := u.Field(i); f.Exported() {
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("field %s.%s %s %s", o.Name(), f.Name(), d.text(f.Type()), u.Tag(i))))
			}
		}
	case *types.Interface:
		// One line, because a new method breaks those who implement it.
		return []string{head + " " + d.text(u)}
	default:
		lines = append(lines, head+" "+d.text(u))
	}
	onValue := types.NewMethodSet(t)
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if name := m.Obj().Name(); token.IsExported(name) {
			receiver := o.Name()
			if onValue.Lookup(nil, name) == nil {
				receiver = "*" + receiver
			}
			lines = append(lines, fmt.Sprintf("method (%s) %s%s", receiver, name, strings.TrimPrefix(d.text(m.Type()), "func")))
		}
	}
	return lines
}
