package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

const (
	seconds         metric = "seconds"
	peakMemory      metric = "MiB resident at the peak"
	workerCPU       metric = "% of a core, the worker"
	redisCPU        metric = "% of a core, Redis"
	commandsASecond metric = "Redis commands a second"

	idleTwo  = "Redis, two vendors"
	idleFive = "Redis, five vendors"
)

var ingestRow = row{
	name: "ingest", title: "purchases posted to the worker from 32 connections, stored, and sent as Meta's", rounds: 3,
	sides: []side{
		{"SQLite, 1 a request", ingest(onFile, 1, 5000)},
		{"SQLite, 100 a request", ingest(onFile, 100, 200)},
		{"Redis, 1 a request", ingest(onRedis, 1, 5000)},
		{"Redis, 100 a request", ingest(onRedis, 100, 200)},
	},
}

var idleRow = row{
	name: "idle", title: "a worker with nothing to do", rounds: 3,
	sides: []side{
		{"SQLite, five vendors", idle(false)},
		{idleFive, idle(true)},
		{idleTwo, idle(true, "MANAGO", "PROJECT_AGORA", "ADVISABLE_AI")},
	},
	targets: []target{
		atMost("25 commands a second with two vendors", commandsASecond, idleTwo, 25),
		atMost("50 with five", commandsASecond, idleFive, 50),
	},
}

var drainRow = row{
	name: "drain", title: "the worker starts, and sends a backlog of purchases from Redis", rounds: 3,
	sides: []side{{"20,000", drain(20_000)}, {"200,000", drain(200_000)}},
}

var sendRow = row{
	name: "send", title: "worker send, with a file of purchases for Meta", rounds: 1,
	sides: []side{{"100,000", send(100_000)}, {"1,000,000", send(1_000_000)}},
}

func (t *trial) runWorker(ctx context.Context, vars variables) (*server, error) {
	program, err := t.lab.buildWorker(ctx)
	if err != nil {
		return nil, err
	}
	worker, err := t.serve(ctx, vars, program, "run")
	if err != nil {
		return nil, err
	}
	return worker, call(ctx, http.MethodGet, "http://"+worker.addr+"/healthz", nil)
}

// purchaseLines returns n purchases as JSON Lines, numbered from first.
func purchaseLines(first, n int) ([]byte, error) {
	var lines bytes.Buffer
	encoder := json.NewEncoder(&lines)
	for i := range n {
		if err := encoder.Encode(newPurchase(first + i)); err != nil {
			return nil, err
		}
	}
	return lines.Bytes(), nil
}

func ingest(at store, perRequest, requests int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		bodies := make([][]byte, t.size(requests))
		n := len(bodies) * perRequest
		to := t.sink(n)
		vars, err := at(ctx, t)
		for i := 0; i < len(bodies) && err == nil; i++ {
			bodies[i], err = purchaseLines(i*perRequest, perRequest)
		}
		if err != nil {
			return err
		}
		worker, err := t.runWorker(ctx, vars.metaAt(to))
		if err != nil {
			return err
		}
		post := emitter(func(ctx context.Context, i int) error {
			return call(ctx, http.MethodPost, "http://"+worker.addr+"/v1/events", bodies[i])
		})
		defer client.CloseIdleConnections() // The worker's stop would wait for unused ones.
		return t.timeDelivery(ctx, to, n, func(ctx context.Context, _ int) error { return post.produce(ctx, len(bodies)) })
	}
}

func idle(withRedis bool, off ...string) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		vars := t.dataDir()
		r, err := t.redis(ctx)
		if err != nil {
			return err
		}
		if withRedis {
			vars = vars.on(r)
		}
		if _, err := t.vendors(vars); err != nil {
			return err
		}
		for _, vendor := range off {
			vars["APP_"+vendor+"_ENABLED"] = "false"
		}
		worker, err := t.runWorker(ctx, vars)
		if err != nil {
			return err
		}
		// Two periods of the slowest loop that runs every few seconds.
		period := time.Duration(t.size(10_000)) * time.Millisecond
		var cpu [2]time.Duration
		var used [2]usage
		for i, rest := range []time.Duration{period / 10, period} {
			var errs [3]error
			errs[0] = sleep(ctx, rest)
			cpu[i], errs[1] = worker.cpu()
			used[i], errs[2] = r.usage(ctx)
			if err := errors.Join(errs[:]...); err != nil {
				return err
			}
		}
		t.record(workerCPU, 100*per(cpu[1]-cpu[0], period, 1))
		t.record(peakMemory, worker.peakMiB())
		if withRedis {
			t.record(redisCPU, 100*per(used[1].cpu-used[0].cpu, period, 1))
			t.record(commandsASecond, float64(used[1].commands-used[0].commands)/period.Seconds())
		}
		return nil
	}
}

func drain(events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		vars, err := onRedis(ctx, t)
		if err != nil {
			return err
		}
		web, err := purchases(ctx, t, vars.queueMode(), to)
		if err != nil {
			return err
		}
		_, err = t.lab.buildWorker(ctx)
		if err := errors.Join(err, web.produce(ctx, n)); err != nil {
			return err
		}
		start := time.Now()
		worker, err := t.runWorker(ctx, vars.metaAt(to))
		if err != nil {
			return err
		}
		end, err := to.await(ctx, n)
		t.record(seconds, end.Sub(start).Seconds())
		t.record(peakMemory, worker.peakMiB())
		return err
	}
}

func send(events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		program, err := t.lab.buildWorker(ctx)
		if err != nil {
			return err
		}
		lines, err := purchaseLines(0, n)
		if err != nil {
			return err
		}
		file := filepath.Join(t.dir, "purchases.jsonl")
		if err := os.WriteFile(file, lines, 0o600); err != nil {
			return err
		}
		start := time.Now()
		p, err := t.start(t.dataDir().metaAt(to), program, "send", file)
		if err != nil {
			return err
		}
		for peak := 0.0; ; {
			peak = max(peak, p.peakMiB())
			select {
			case <-time.After(10 * time.Millisecond):
			case <-ctx.Done():
				return ctx.Err()
			case <-p.exited:
				t.record(seconds, time.Since(start).Seconds())
				t.record(peakMemory, peak)
				return nil // The end of the trial checks its status and the sink.
			}
		}
	}
}
