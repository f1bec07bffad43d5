package main

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/hibiken/asynq"
)

// asynq aggregates one set of each group in each grace period, which is at least
// a second. With this many groups that is no limit to its rate.
const (
	groups    = 32
	groupSize = 1000
)

// enqueuer returns what a handler that uses asynq calls.
func enqueuer(r *redisServer, grouped bool) emitter {
	client := asynq.NewClientFromRedisClient(r.client)
	return func(ctx context.Context, i int) error {
		payload, err := json.Marshal(newTask(i))
		if err != nil {
			return err
		}
		var opts []asynq.Option
		if grouped {
			// Groups fill one after another, so that sending starts early.
			opts = append(opts, asynq.Group(strconv.Itoa(i/groupSize%groups)))
		}
		_, err = client.EnqueueContext(ctx, asynq.NewTask("event", payload), opts...)
		return err
	}
}

// asynqServer has as many workers as there are callers. It looks at an empty queue
// as often as Postlude does.
func (t *trial) asynqServer(r *redisServer, to *sink) error {
	return t.startAsynq(r, to.url, asynq.Config{
		Concurrency:       callers,
		TaskCheckInterval: 150 * time.Millisecond,
		GroupAggregator:   asynq.GroupAggregatorFunc(aggregate),
		GroupGracePeriod:  time.Second,
		GroupMaxDelay:     time.Second,
		GroupMaxSize:      groupSize,
	})
}

// startAsynq starts a server that posts each task's payload as it is, without decoding it.
func (t *trial) startAsynq(r *redisServer, url string, cfg asynq.Config) error {
	cfg.LogLevel = asynq.ErrorLevel
	server := asynq.NewServerFromRedisClient(r.client, cfg)
	t.atEnd(func() error {
		server.Shutdown()
		return nil
	})
	return server.Start(asynq.HandlerFunc(func(ctx context.Context, task *asynq.Task) error {
		return call(ctx, http.MethodPost, url, task.Payload())
	}))
}

// aggregate joins payloads as JSON Lines.
func aggregate(_ string, tasks []*asynq.Task) *asynq.Task {
	payloads := make([][]byte, len(tasks))
	for i, task := range tasks {
		payloads[i] = task.Payload()
	}
	return asynq.NewTask("batch", bytes.Join(payloads, []byte("\n")))
}

// queued returns the number of entries that wait in all of asynq's queues.
func (r *redisServer) queued() (entries int, _ error) {
	inspector := asynq.NewInspectorFromRedisClient(r.client)
	queues, err := inspector.Queues()
	for _, name := range queues {
		info, err := inspector.GetQueueInfo(name)
		if err != nil {
			return 0, err
		}
		entries += info.Size
	}
	return entries, err
}
