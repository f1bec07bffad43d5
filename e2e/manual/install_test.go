//go:build install

package manual

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// release makes a repository of the last commit, tagged v1.2.3. For the reader's git, it takes the place
// of the public one.
func (r *reader) release() (commit string) {
	origin := r.t.TempDir()
	r.env = append(r.env, "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://"+origin+".insteadOf", "GIT_CONFIG_VALUE_0=https://github.com/postlude-dev/postlude")
	r.run("git clone --quiet --bare --no-tags '"+root(r.t)+"' '"+origin+"' && git -C '"+origin+"' tag v1.2.3", "")
	return r.output("git", "-C", origin, "rev-parse", "--short=12", "HEAD")
}

func (r *reader) output(program string, args ...string) string {
	out, err := exec.CommandContext(r.t.Context(), program, args...).Output()
	require.NoError(r.t, err)
	return strings.TrimSpace(string(out))
}

func TestEachWayToInstallGivesAVersion(t *testing.T) {
	r, bin := newReader(t), t.TempDir()
	commit := r.release()
	// The made-up release must not enter the user's module cache, which serves as a proxy instead.
	r.env = append(r.env, "GOBIN="+bin, "PATH="+bin+":"+r.output("printenv", "PATH"), "GOMODCACHE="+t.TempDir(), "GOSUMDB=off",
		"GOPROXY=file://"+filepath.Join(r.output("go", "env", "GOMODCACHE"), "cache", "download")+","+r.output("go", "env", "GOPROXY"),
		"GOFLAGS="+r.output("go", "env", "GOFLAGS")+" -modcacherw -buildvcs=auto")
	r.follow(strings.ReplaceAll(read(t, "docs/deploy.md"), "(commit …)", "(commit "+commit+")"))

	// No container engine is needed to run the Dockerfile's commands.
	r.run("cd postlude", "")
	out := t.TempDir()
	for _, step := range regexp.MustCompile(`(?m)^RUN (.*)`).FindAllStringSubmatch(read(t, "Dockerfile"), -1) {
		// With another CGO_ENABLED than the other tests', Go would compile every dependency again.
		r.run(strings.NewReplacer("/out", out, "CGO_ENABLED=0 ", "").Replace(step[1]), "")
	}
	r.run(out+"/worker --version", "worker v1.2.3 (commit "+commit+")")
}
