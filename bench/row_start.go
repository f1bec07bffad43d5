package main

import (
	"bufio"
	"context"
	"errors"
	"os"
	"os/exec"
	"time"
)

const (
	programSize metric = "MB of program"
	startTime   metric = "ms until it is ready"
	startCPU    metric = "ms of CPU until it has exited"

	startPeer = "asynq + gobreaker"
	startCore = "core"
)

var startRow = row{
	name: "start", title: "a program with one service starts on Redis", rounds: 41,
	sides: []side{{startPeer, startProgram("asynq")}, {startCore, startProgram("core")}, {"postlude", startProgram("postlude")}},
	targets: []target{
		atMost("a program on core has 28 MB", programSize, startCore, 28),
		times("the peer takes at least half as long", startTime, startPeer, startCore, 0.5),
	},
}

// startProgram times the second start of a program, which finds its files as a restart does.
func startProgram(name string) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		program, err := t.lab.build(ctx, "bench/programs/"+name)
		if err != nil {
			return err
		}
		file, err := os.Stat(program)
		if err != nil {
			return err
		}
		vars, err := onRedis(ctx, t)
		if err != nil {
			return err
		}
		var ready, cpu time.Duration
		for range 2 {
			if ready, cpu, err = timeStart(t.command(vars, program)); err != nil {
				return err
			}
		}
		t.record(programSize, float64(file.Size())/1e6)
		t.record(startTime, per(ready, time.Millisecond, 1))
		t.record(startCPU, per(cpu, time.Millisecond, 1))
		return nil
	}
}

// timeStart runs a program to its end, and returns the time until its first line.
func timeStart(cmd *exec.Cmd) (ready, cpu time.Duration, _ error) {
	out, err := cmd.StdoutPipe()
	if err != nil {
		return 0, 0, err
	}
	began := time.Now()
	if err := cmd.Start(); err != nil {
		return 0, 0, err
	}
	_, err = bufio.NewReader(out).ReadString('\n')
	ready = time.Since(began)
	err = errors.Join(err, cmd.Wait())
	return ready, cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), err
}
