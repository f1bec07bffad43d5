// Package testserver starts scratch servers on loopback for tests. A test is
// skipped when the server's program is not installed. No server outlives the
// test binary, even one that is killed.
package testserver

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// startTimeout is long, for loaded machines.
const startTimeout = 90 * time.Second

// supervisor runs a server until a signal's name arrives on standard input, or
// the input ends because the test binary has. It then removes $SCRATCH, if set.
const supervisor = `
exec 3<&0
"$@" </dev/null 3<&- &
server=$!
(read -r signal <&3; kill -s "${signal:-$LAST_SIGNAL}" "$server") &
reader=$!
trap '' INT
wait "$server"
kill "$reader" 2>/dev/null
[ -z "$SCRATCH" ] || rm -rf "$SCRATCH"
`

// A launch describes how to start a server.
type launch struct {
	program    string
	args       []string
	dir        string
	ownsDir    bool   // remove dir when the server ends
	lastSignal string // ends the server when the test binary is gone
	prepare    func(*exec.Cmd)
	ready      func() error
}

type process struct {
	control io.WriteCloser
	exited  chan struct{}
}

// start returns once the server is ready.
func (l launch) start() (*process, error) {
	log, err := os.CreateTemp(l.dir, "*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()

	cmd := exec.Command("sh", append([]string{"-c", supervisor, "sh", l.program}, l.args...)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.dir, log, log
	cmd.Env = append(os.Environ(), "LAST_SIGNAL="+l.lastSignal, "SCRATCH=")
	if l.ownsDir {
		cmd.Env = append(cmd.Env, "SCRATCH="+l.dir)
	}
	if l.prepare != nil {
		l.prepare(cmd)
	}
	p := &process{exited: make(chan struct{})}
	if p.control, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // the log says why it ended
	}()

	if err := await(l.ready, p.exited); err != nil {
		p.stop(l.lastSignal)
		output, _ := io.ReadAll(io.NewSectionReader(log, 0, 1<<16))
		return nil, fmt.Errorf("%s did not start: %w\n%s", filepath.Base(l.program), err, output)
	}
	return p, nil
}

// stop signals the server and waits for it to end.
func (p *process) stop(signal string) {
	fmt.Fprintln(p.control, signal)
	<-p.exited
}

// await calls ready until it succeeds, startTimeout passes or abort is closed.
func await(ready func() error, abort <-chan struct{}) error {
	deadline := time.Now().Add(startTimeout)
	for {
		err := ready()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-abort:
			return errors.New("it exited")
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// retry repeats a start on a new port, since another process can take a port
// between our choosing it and the server's binding it.
func retry(start func() error) (err error) {
	for range 3 {
		if err = start(); err == nil {
			break
		}
	}
	return err
}

// find returns the path of a program on PATH or in a folder that matches one of
// the patterns, or skips the test.
func find(tb testing.TB, program string, patterns ...string) string {
	tb.Helper()
	if runtime.GOOS == "windows" {
		tb.Skip("scratch servers need a Unix shell")
	}
	if path, err := exec.LookPath(program); err == nil {
		return path
	}
	for _, pattern := range patterns {
		if matches, _ := filepath.Glob(filepath.Join(pattern, program)); len(matches) > 0 {
			return matches[len(matches)-1]
		}
	}
	tb.Skipf("%s is not installed", program)
	return ""
}

// freePort returns a loopback port that was free a moment ago.
func freePort() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer listener.Close()
	_, port, err := net.SplitHostPort(listener.Addr().String())
	return port, err
}

func loopback(port string) string { return net.JoinHostPort("127.0.0.1", port) }

func dial(addr string) error {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err != nil {
		return err
	}
	return conn.Close()
}
