//go:build linux

package rig

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
)

// patience bounds a wait for something that takes seconds. Only a failing run spends it.
const patience = 2 * time.Minute

const adminToken = "rig-admin-token-0123456789abcdef"

var client = &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: 8}}

// A process is a web app or a worker, through all its restarts.
type process struct {
	t       *testing.T
	name    string
	program string
	vars    map[string]string // its whole environment
	logFile string
	tally   *tally

	current *life
	serving atomic.Pointer[life] // nil between lives
}

// A life lasts from one start of a process to its end.
type life struct {
	pid    int
	url    string
	cmd    *exec.Cmd
	exited chan struct{}
	killed time.Time // zero unless it got SIGKILL
}

var listening = regexp.MustCompile(`listening" url=(\S+)`)

// writeTimedOut is how a process says that Redis left a write unanswered. With no
// fault at work, that takes a starved machine.
var writeTimedOut = regexp.MustCompile(`queue is unavailable: redis: .*(deadline exceeded|i/o timeout)`)

func newProcess(t *testing.T, name, program string, vars map[string]string, tally *tally) *process {
	t.Helper()
	p := &process{t: t, name: name, program: program, vars: vars, tally: tally, logFile: filepath.Join(t.ArtifactDir(), name+".log")}
	t.Cleanup(func() {
		if l := p.current; l != nil {
			_ = l.cmd.Process.Kill() // It may have ended.
			<-l.exited
		}
	})
	return p
}

// start returns once the process listens.
func (p *process) start() { p.launch()() }

// launch starts the process, and returns the wait until it listens.
func (p *process) launch() (ready func()) {
	l := &life{cmd: exec.Command(p.program), exited: make(chan struct{})}
	l.cmd.Dir, l.cmd.SysProcAttr = filepath.Dir(p.program), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	for name, value := range p.vars {
		l.cmd.Env = append(l.cmd.Env, name+"="+value)
	}
	log, err := os.OpenFile(p.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	require.NoError(p.t, err)
	// Through a pipe, so that the process can still log when it cannot write files.
	stderr, err := l.cmd.StderrPipe()
	require.NoError(p.t, err)
	require.NoError(p.t, l.cmd.Start())
	p.current, l.pid = l, l.cmd.Process.Pid
	_ = syscall.Setpriority(syscall.PRIO_PGRP, l.pid, 5) // The fakes of all fleets share one process, which must come first.

	address := make(chan string, 1)
	go func() {
		defer close(l.exited)
		defer log.Close()
		for lines := bufio.NewScanner(stderr); lines.Scan(); {
			fmt.Fprintln(log, lines.Text())
			if match := listening.FindStringSubmatch(lines.Text()); match != nil {
				address <- match[1]
			} else if writeTimedOut.MatchString(lines.Text()) {
				p.tally.excuse(lostRedis)()
			}
		}
		_ = l.cmd.Wait() // stop reads the result.
	}()
	return func() {
		select {
		case l.url = <-address:
			p.serving.Store(l)
			return
		case <-l.exited:
		case <-time.After(patience):
		}
		require.Fail(p.t, p.name+" did not start", p.logTail())
	}
}

func startTogether(processes ...*process) {
	var waits []func()
	for _, p := range processes {
		waits = append(waits, p.launch())
	}
	for _, ready := range waits {
		ready()
	}
}

// stop signals the process, with requests still coming, and waits for its end.
// After SIGTERM that must be a clean one.
func (p *process) stop(signal syscall.Signal) {
	l := p.current
	if signal == syscall.SIGKILL {
		l.killed = time.Now()
	}
	require.NoError(p.t, l.cmd.Process.Signal(signal), "%s ended by itself:\n%s", p.name, p.logTail())
	p.serving.Store(nil)
	select {
	case <-l.exited:
	case <-time.After(patience):
		require.Fail(p.t, p.name+" did not stop", p.logTail())
	}
	if signal == syscall.SIGTERM && !l.cmd.ProcessState.Success() {
		p.t.Errorf("%s ended with %v after SIGTERM:\n%s", p.name, l.cmd.ProcessState, p.logTail())
	}
}

func (p *process) log() string {
	text, err := os.ReadFile(p.logFile)
	require.NoError(p.t, err)
	return string(text)
}

func (p *process) logTail() string {
	lines := strings.SplitAfter(p.log(), "\n")
	return strings.Join(lines[max(len(lines)-12, 0):], "")
}

// ask calls one of a worker's routes as its operator, again while the store is unavailable.
func (p *process) ask(method, path string) []byte {
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		request, err := http.NewRequest(method, p.current.url+path, nil)
		require.NoError(p.t, err)
		request.Header.Set("Authorization", "Bearer "+adminToken)
		answer, err := client.Do(request)
		require.NoError(p.t, err)
		body, err := io.ReadAll(answer.Body)
		answer.Body.Close()
		require.NoError(p.t, err)
		if answer.StatusCode != http.StatusServiceUnavailable || time.Now().After(deadline) {
			require.Equal(p.t, http.StatusOK, answer.StatusCode, "%s", body)
			return body
		}
	}
}

func get[T any](worker *process, path string) (value T) {
	require.NoError(worker.t, json.Unmarshal(worker.ask(http.MethodGet, path), &value))
	return value
}

// status tells the rig when to act and when to stop waiting, never what arrived.
func (p *process) status() operate.Status { return get[operate.Status](p, "/v1/status") }

func (p *process) queued() (tasks int64) {
	for _, s := range p.status().Services {
		tasks += s.Tasks.Queued + s.Scheduled
	}
	return tasks
}

func (p *process) hasProblem(code string) bool {
	return slices.ContainsFunc(p.status().Problems, func(found problem.Problem) bool { return found.Code == code })
}
