package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"github.com/redis/go-redis/v9"
)

// A process is a program that ends with its trial, at the latest.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{} // closed when err is set
	err    error
}

// command prepares a program to run in the trial's folder with no variables but vars, so that
// no setting of the user's can point it at a real vendor.
func (t *trial) command(vars variables, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = t.dir, []string{}
	for name, value := range vars {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	return cmd
}

// start runs a program until the trial ends.
func (t *trial) start(vars variables, program string, args ...string) (*process, error) {
	var output bytes.Buffer
	cmd := t.command(vars, program, args...)
	cmd.Stdout, cmd.Stderr = &output, &output
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{cmd: cmd, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		if err := cmd.Wait(); err != nil {
			p.err = fmt.Errorf("%s: %w\n%s", filepath.Base(program), err, &output)
		}
	}()
	t.atEnd(p.stop)
	return p, nil
}

// stop asks the process to end, and waits until it has.
func (p *process) stop() error {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // It may have ended already.
	defer time.AfterFunc(time.Minute, func() { _ = p.cmd.Process.Kill() }).Stop()
	<-p.exited
	return p.err
}

// awaitListener returns once the process takes connections at addr.
func (p *process) awaitListener(ctx context.Context, addr string) error {
	return await(ctx, func() error {
		select {
		case <-p.exited:
			return nil // The end of the trial reports why.
		default:
		}
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// cpu returns the time that the process's threads have run. The scheduler's own
// count is exact, where the usual one goes in steps of 10 ms.
func (p *process) cpu() (time.Duration, error) {
	threads, err := procfs.AllThreads(p.cmd.Process.Pid)
	var sum time.Duration
	for _, thread := range threads {
		if stat, err := thread.Schedstat(); err == nil { // A thread may have ended.
			sum += time.Duration(stat.RunningNanoseconds)
		}
	}
	return sum, err
}

// peakMiB returns the most memory that the process has had resident, or zero once
// it has ended. The figure from wait(2) would include its parent's.
func (p *process) peakMiB() float64 {
	proc, err := procfs.NewProc(p.cmd.Process.Pid)
	if err != nil {
		return 0
	}
	status, _ := proc.NewStatus()
	return float64(status.VmHWM) / (1 << 20)
}

func freeAddr() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer listener.Close()
	return listener.Addr().String(), nil
}

// build returns the path of the program in a folder of the repository, which it builds once.
func (l *lab) build(ctx context.Context, folder string) (string, error) {
	path := filepath.Join(l.dir, filepath.Base(folder))
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	if output, err := exec.CommandContext(ctx, "go", "build", "-C", filepath.Join("..", folder), "-o", path).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", folder, err, output)
	}
	return path, nil
}

func (l *lab) buildWorker(ctx context.Context) (string, error) { return l.build(ctx, "cmd/worker") }

// A server is a process that listens.
type server struct {
	*process
	addr string
}

// serve starts a program that listens at APP_WORKER_ADDR.
func (t *trial) serve(ctx context.Context, vars variables, program string, args ...string) (*server, error) {
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	p, err := t.start(vars.with("APP_WORKER_ADDR", addr), program, args...)
	if err != nil {
		return nil, err
	}
	return &server{p, addr}, p.awaitListener(ctx, addr)
}

// A redisServer is empty at first, and syncs its append-only file each second,
// as suits a queue.
type redisServer struct {
	server
	client *redis.Client
}

func (t *trial) redis(ctx context.Context) (*redisServer, error) {
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(addr)
	// A rewrite of the file would slow some trials and not others.
	p, err := t.start(nil, "redis-server", "--bind", host, "--port", port, "--save", "", "--appendonly", "yes", "--auto-aof-rewrite-percentage", "0")
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: addr, PoolSize: 2 * callers, ContextTimeoutEnabled: true})
	t.atEnd(client.Close)
	return &redisServer{server{p, addr}, client}, p.awaitListener(ctx, addr)
}

// usage is what a Redis has spent so far, and what it holds now.
type usage struct {
	cpu      time.Duration
	commands int // those inside scripts too
	bytes    int
}

func (r *redisServer) usage(ctx context.Context) (u usage, err error) {
	info := r.client.InfoMap(ctx, "stats", "memory")
	if err := info.Err(); err != nil {
		return u, err
	}
	number := func(section, name string) int {
		n, _ := strconv.Atoi(info.Item(section, name))
		return n
	}
	u.commands = number("Stats", "total_commands_processed")
	u.bytes = number("Memory", "used_memory") - number("Memory", "mem_clients_normal") - number("Memory", "mem_aof_buffer")
	u.cpu, err = r.cpu()
	return u, err
}
