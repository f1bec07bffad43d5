package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	// The worker's routes, so that a change to them is not met by a cached pass.
	_ "github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/runner"
)

// patience bounds each wait. Only a failing test spends it.
const patience = 2 * time.Minute

const roleVariable = "POSTLUDE_E2E_WEB_APP"

var binDir string

func TestMain(m *testing.M) {
	run := webApp
	if os.Getenv(roleVariable) == "" {
		run = func() (err error) {
			if binDir, err = os.MkdirTemp("", "postlude-e2e"); err == nil {
				defer os.RemoveAll(binDir)
				m.Run()
			}
			return err
		}
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

var buildWorker = sync.OnceValues(func() (string, error) {
	// go test notices a change only in what the test itself has read.
	if _, err := os.ReadDir("../worker"); err != nil {
		return "", err
	}
	path := filepath.Join(binDir, "worker")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", path, "../cmd/worker").CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return path, nil
})

// A process is a web app or a worker.
type process struct {
	cmd     *exec.Cmd
	exited  chan struct{}
	url     string
	started time.Time

	mu     sync.Mutex
	output bytes.Buffer
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// launch starts a program with vars as its whole environment.
func launch(t *testing.T, path string, vars map[string]string, args ...string) *process {
	t.Helper()
	if runtime.GOOS == "windows" {
		t.Skip("needs SIGTERM")
	}
	p := &process{cmd: exec.Command(path, args...), exited: make(chan struct{}), started: time.Now()}
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = t.TempDir(), p, p
	p.cmd.Env = []string{roleVariable + "=1", "APP_WORKER_ADDR=127.0.0.1:0"}
	for name, value := range vars {
		p.cmd.Env = append(p.cmd.Env, name+"="+value)
	}
	require.NoError(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // exitCode reads the result
		close(p.exited)
	}()
	t.Cleanup(func() {
		_ = p.cmd.Process.Kill() // it may have ended
		<-p.exited
		if t.Failed() {
			t.Logf("%s wrote:\n%s", filepath.Base(path), p.log())
		}
	})
	return p
}

func launchWebApp(t *testing.T, vars map[string]string, args ...string) *process {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	return launch(t, self, vars, args...)
}

func launchWorker(t *testing.T, vars map[string]string, args ...string) *process {
	t.Helper()
	path, err := buildWorker()
	require.NoError(t, err)
	return launch(t, path, vars, args...)
}

// busyStore matches what a command writes if its store has not answered in time.
var busyStore = regexp.MustCompile(`cannot be read|queue is unavailable|deadline exceeded`)

// runWorker runs one of the worker's commands, requires an exit status, and returns what the
// command wrote. On a busy machine it may take several tries.
func runWorker(t *testing.T, vars map[string]string, exitCode int, args ...string) (output string) {
	t.Helper()
	var got int
	await(t, "the store answers the command "+args[0], func() bool {
		command := launchWorker(t, vars, args...)
		got, output = command.exitCode(t), command.log()
		return got == 0 || !busyStore.MatchString(output)
	})
	require.Equal(t, exitCode, got, output)
	return output
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

func (p *process) awaitLog(t *testing.T, text string) {
	t.Helper()
	await(t, "the log says "+text, func() bool { return strings.Contains(p.log(), text) })
}

// ready waits until the process listens.
func (p *process) ready(t *testing.T) *process {
	t.Helper()
	p.awaitLog(t, "listening")
	p.url = regexp.MustCompile(`listening"? url=(\S+)`).FindStringSubmatch(p.log())[1]
	return p
}

func (p *process) exitCode(t *testing.T) int {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		require.Fail(t, "the process did not end")
	}
	return p.cmd.ProcessState.ExitCode()
}

// stop sends SIGTERM and requires a clean end.
func (p *process) stop(t *testing.T) {
	t.Helper()
	client.CloseIdleConnections()
	require.NoError(t, p.cmd.Process.Signal(syscall.SIGTERM))
	require.Zero(t, p.exitCode(t))
}

const shoppers, viewsPerPage = 8, 5

var client = &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: shoppers}}

func (p *process) get(path string) ([]byte, error) {
	answer, err := client.Get(p.url + path)
	if err != nil {
		return nil, err
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	if err == nil && answer.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", answer.Status, body)
	}
	return body, err
}

func eventID(n int) string { return fmt.Sprint("e", n) }

// browse has the web app track the events numbered from first up to end.
func (p *process) browse(t *testing.T, first, end int) {
	t.Helper()
	var group errgroup.Group
	group.SetLimit(shoppers)
	for ; first < end; first += viewsPerPage {
		query := url.Values{}
		for n := first; n < min(first+viewsPerPage, end); n++ {
			query.Add("id", eventID(n))
		}
		group.Go(func() error {
			_, err := p.get("/view?" + query.Encode())
			return err
		})
	}
	require.NoError(t, group.Wait())
}

func (p *process) metaLedger(t *testing.T) runner.Counts {
	t.Helper()
	body, err := p.get("/ledger?service=meta")
	require.NoError(t, err)
	var counts runner.Counts
	require.NoError(t, json.Unmarshal(body, &counts))
	return counts
}
