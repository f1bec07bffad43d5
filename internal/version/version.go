// Package version names the build of the running program.
package version

import (
	"cmp"
	"runtime/debug"
	"strings"
)

// archived is filled in by git archive, as .gitattributes asks.
const archived = "$Format:%(describe:tags) %H$"

// module is Postlude's own. The commit of an archive says nothing about another program.
const module = "github.com/postlude-dev/postlude"

// OfProgram returns the main module's version and, if it is known, its commit.
func OfProgram() string { return With("") }

// With is [OfProgram] with a version that the build has stated, if that is not empty.
func With(stated string) string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = new(debug.BuildInfo)
	}
	return describe(stated, info, archived)
}

func describe(stated string, info *debug.BuildInfo, archived string) string {
	version, commit := cmp.Or(stated, strings.TrimPrefix(info.Main.Version, "(devel)")), ""
	for _, s := range info.Settings {
		if s.Key == "vcs.revision" {
			commit = s.Value
		}
	}
	if tag, hash, _ := strings.Cut(archived, " "); info.Main.Path == module && !strings.Contains(hash, "%") {
		if !strings.Contains(tag, "%") { // Git before 2.32 cannot describe.
			version = cmp.Or(version, tag)
		}
		commit = cmp.Or(commit, hash)
	}
	version, commit = cmp.Or(version, "devel"), commit[:min(len(commit), 12)]
	if strings.Contains(version, commit) { // as in a pseudo-version, or if there is no commit
		return version
	}
	return version + " (commit " + commit + ")"
}
