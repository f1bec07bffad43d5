package manual

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// patience bounds each command, which may have to compile. Only a failing test spends it.
const patience = 10 * time.Minute

var (
	codeBlock = regexp.MustCompile("(?ms)^```(\\w+)\n(.*?)^```")
	// A block is a file to save if its first line is a comment with the file's name.
	fileName = regexp.MustCompile(`^(?:<\?php )?// (\w+\.\w+)\n`)
	// A reader repeats a command that only looks, until it shows what the page says.
	onlyLooks = regexp.MustCompile(`^\./worker (status|find|dead list)`)
)

// A reader follows a page. In its console blocks, a line that begins with "$ " is a command,
// and the lines below are what that must print, in order. "…" stands for any text.
type reader struct {
	t   *testing.T
	dir string
	env []string
	// ports swaps the page's addresses for free ones.
	ports *strings.Replacer
}

func root(t *testing.T) string {
	t.Helper()
	dir, err := filepath.Abs("../..")
	require.NoError(t, err)
	return dir
}

func read(t *testing.T, page string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root(t), page))
	require.NoError(t, err)
	return string(text)
}

// newReader starts in an empty folder. No setting of the user's can reach its commands.
func newReader(t *testing.T) *reader {
	t.Helper()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("curl is not installed")
	}
	var free [3]string
	for i := range free {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		defer listener.Close()
		free[i] = listener.Addr().String()
	}
	env := slices.DeleteFunc(os.Environ(), func(pair string) bool {
		return strings.HasPrefix(pair, "APP_") || strings.HasPrefix(pair, "OTEL_")
	})
	return &reader{t: t, dir: t.TempDir(), env: append(env, "APP_WORKER_ADDR="+free[1], "LC_ALL=C"), ports: strings.NewReplacer(
		"127.0.0.1:8080", free[0], "127.0.0.1:8480", free[1], "127.0.0.1:8490", free[2],
		"worker sandbox", "worker sandbox --addr "+free[2],
		`Postlude\Client(url:`, `Postlude\Client(timeout: 60, url:`, // for a busy machine
	)}
}

func (r *reader) follow(page string) {
	for _, block := range codeBlock.FindAllStringSubmatch(r.ports.Replace(page), -1) {
		if name := fileName.FindStringSubmatch(block[2]); name != nil {
			require.NoError(r.t, os.WriteFile(filepath.Join(r.dir, name[1]), []byte(block[2]), 0o600))
		} else if block[1] == "console" {
			for _, step := range strings.Split("\n"+block[2], "\n$ ")[1:] {
				command, want, _ := strings.Cut(step, "\n")
				r.run(command, want)
			}
		}
	}
}

func (r *reader) run(command, want string) {
	if dir, ok := strings.CutPrefix(command, "cd "); ok {
		r.dir = filepath.Join(r.dir, dir)
		return
	}
	shows, deadline := pattern(want), time.Now().Add(patience)
	if onlyLooks.MatchString(command) {
		deadline = time.Now().Add(patience / 10)
	}
	output, exited := r.start(command)
	for {
		select {
		case err := <-exited:
			require.NoError(r.t, err, "%s\n%s", command, output())
			if shows.MatchString(output()) {
				return
			}
			require.True(r.t, onlyLooks.MatchString(command) && time.Now().Before(deadline), "%s printed\n%s\nand not\n%s", command, output(), want)
			time.Sleep(200 * time.Millisecond)
			output, exited = r.start(command)
		case <-time.After(50 * time.Millisecond):
			if strings.HasSuffix(command, "# leave it running") && shows.MatchString(output()) {
				return
			}
			require.True(r.t, onlyLooks.MatchString(command) || time.Now().Before(deadline), "%s is stuck at\n%s", command, output())
		}
	}
}

// start runs a command in a shell, until the end of the test at the latest.
func (r *reader) start(command string) (output func() string, exited <-chan error) {
	log, err := os.Create(filepath.Join(r.t.TempDir(), "output"))
	require.NoError(r.t, err)
	defer log.Close()
	// The shell replaces itself with the last command, so that is the one to be killed.
	// It does so unasked only if the command has no redirection.
	if strings.HasPrefix(command, "./worker sandbox") {
		command = "exec " + command
	}
	cmd := exec.CommandContext(r.t.Context(), "bash", "-c", command)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = r.dir, r.env, log, log
	require.NoError(r.t, cmd.Start())
	result, gone := make(chan error, 1), make(chan struct{})
	go func() { result <- cmd.Wait(); close(gone) }()
	r.t.Cleanup(func() { <-gone })
	return func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}, result
}

func pattern(want string) *regexp.Regexp {
	var lines []string
	for line := range strings.Lines(want) {
		lines = append(lines, strings.ReplaceAll(strings.Join(strings.Fields(regexp.QuoteMeta(line)), " +"), "…", `[^\n]*`))
	}
	return regexp.MustCompile("(?s)" + strings.Join(lines, ".*"))
}
