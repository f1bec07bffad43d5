package redisqueue

import (
	"context"
	"crypto/sha1" //nolint:gosec // Redis names scripts by their SHA-1.
	"encoding/hex"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// This file and layout.go hold all that the package knows of asynq's private workings.

// script is one of asynq's scripts, as a bit of a set.
type script uint32

const (
	dequeue   script = 1 << iota // leases the next bundle
	forward                      // makes due bundles pending
	heartbeat                    // describes the server
	enqueue                      // stores a bundle

	serverScripts = dequeue | forward | heartbeat
)

// knownScripts names the scripts by their SHA-1, so the interceptor never mistakes one that
// a later asynq has changed. It passes every other script on as it is.
var knownScripts = map[string]script{
	"a8153319360adc71cdc370107f8ab9786f204765": dequeue,
	"522b1a6ae66fe79ea2f24a9af58798ab71879035": forward,
	"3c8548ad44d0dfcfde50f07ea9271d77f656042c": heartbeat,
	"98d28b42650870a743450ffda9791e9e19c6991b": enqueue,
}

const (
	// allScriptsRunWithin is the time in which a started server has run each of its scripts.
	allScriptsRunWithin = 5 * time.Second
	// maxDequeueWait is short, because asynq fixes the end of a lease before it dequeues.
	maxDequeueWait = 2 * time.Second
	errorPause     = 500 * time.Millisecond
)

// errAskAgain ends a dequeue that has found no bundle. After an error asynq
// asks again at once. Told that the queue is empty, it would sleep through wake-ups.
var errAskAgain = errors.New("no bundle yet; this is no fault")

// interceptor is the client that an asynq server gets. It changes what asynq has no
// setting for.
type interceptor struct {
	redis.UniversalClient
	scripts map[string]script
	usage   *backend.Usage
	// wake is signalled when a bundle may have arrived.
	wake chan struct{}
	stop <-chan struct{}
	// report is told whether Redis ran a script without which no bundle is read.
	report func(script, error)

	seen         atomic.Uint32    // the known scripts that asynq has run
	running      atomic.Int32     // scripts that wait for Redis
	failed       atomic.Bool      // a script got no answer
	foundNone    bool             // by the last dequeue, which one goroutine runs
	skipRetries  bool             // at this turn of the forwarder, which is one goroutine
	stopDeadline func() time.Time // the deadline that a stop's acknowledgements share
}

func newInterceptor(q *queue, usage *backend.Usage, stop <-chan struct{}, report func(script, error)) *interceptor {
	return &interceptor{
		UniversalClient: q.redis, scripts: q.scripts, usage: usage, wake: make(chan struct{}, 1), stop: stop, report: report,
		stopDeadline: sync.OnceValue(ackDeadline),
	}
}

func ackDeadline() time.Time { return time.Now().Add(time.Second) }

// recognises reports whether asynq is the one that the interceptor was written for. Ask
// when the server has run for allScriptsRunWithin.
func (i *interceptor) recognises() bool { return script(i.seen.Load()) == serverScripts }

// Subscribe keeps asynq from subscribing to cancellations, which we never send: it
// blocks until the consumer stops. A subscribed asynq panics if the client is
// closed, and leaks a connection every 5 s if Redis refuses the channel.
func (i *interceptor) Subscribe(ctx context.Context, _ ...string) *redis.PubSub {
	<-i.stop
	refused := i.UniversalClient.Subscribe(ctx) // With no channel it does not connect.
	refused.Close()
	return refused
}

func (i *interceptor) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	s := i.scripts[sha]
	i.seen.Or(uint32(s))
	// asynq looks at two sets each second. Its retries are rare and in no hurry, and
	// a hosted Redis bills each command.
	if s == forward && strings.HasSuffix(keys[0], ":retry") {
		if i.skipRetries = !i.skipRetries; i.skipRetries {
			return redis.NewCmdResult(int64(0), nil)
		}
	}
	run := func() *redis.Cmd {
		cmd := i.run(ctx, i.UniversalClient.EvalSha, s, sha, keys, args)
		if outOfMemory(cmd.Err()) && s&(dequeue|forward) != 0 {
			return redis.NewCmdResult(nil, redis.ErrNoScript) // makes go-redis call Eval with the script's text
		}
		return cmd
	}
	if s == dequeue {
		return i.dequeue(run)
	}
	return run()
}

func (i *interceptor) Eval(ctx context.Context, text string, keys []string, args ...any) *redis.Cmd {
	sum := sha1.Sum([]byte(text)) //nolint:gosec // See the import.
	s := i.scripts[hex.EncodeToString(sum[:])]
	cmd := i.run(ctx, i.UniversalClient.Eval, s, text, keys, args)
	if outOfMemory(cmd.Err()) && s&(dequeue|forward) != 0 {
		cmd = i.run(ctx, i.UniversalClient.Eval, s, despiteOOM+text, keys, args)
	}
	if s == dequeue {
		if i.foundNone = errors.Is(cmd.Err(), redis.Nil); i.foundNone {
			return redis.NewCmdResult(nil, errAskAgain)
		}
	}
	return cmd
}

// dequeue waits for room in the window, since asynq bounds only the number of
// bundles leased. If the queue was empty it also waits to be woken, where asynq
// would poll.
func (i *interceptor) dequeue(run func() *redis.Cmd) *redis.Cmd {
	giveUp := time.After(maxDequeueWait)
	for !i.stopping() {
		var ready <-chan struct{}
		switch _, room := i.usage.Room(); {
		case !room:
			ready = i.usage.Freed
		case i.foundNone:
			ready = i.wake
		default:
			cmd := run()
			if i.foundNone = errors.Is(cmd.Err(), redis.Nil); !i.foundNone {
				return cmd
			}
			continue
		}
		select {
		case <-ready:
			i.foundNone = false
		case <-i.stop:
		case <-giveUp:
			return redis.NewCmdResult(nil, errAskAgain)
		}
	}
	return redis.NewCmdResult(nil, redis.Nil)
}

type evaluator func(ctx context.Context, script string, keys []string, args ...any) *redis.Cmd

func (i *interceptor) run(ctx context.Context, eval evaluator, s script, name string, keys []string, args []any) *redis.Cmd {
	switch {
	case s == heartbeat:
		// The rest is a copy of every leased bundle, which Redis would store, log
		// and replicate anew every 5 s.
		args = args[:2]
	case ctx.Err() != nil:
		// asynq tries a failed acknowledgement again, but with the context that it
		// ended after the first try. The bundle would be sent twice.
		deadline := ackDeadline()
		if i.stopping() {
			deadline = i.stopDeadline()
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(context.WithoutCancel(ctx), deadline)
		defer cancel()
	}
	i.running.Add(1)
	cmd := eval(ctx, name, keys, args...)
	i.running.Add(-1)
	if _, answered := errors.AsType[redis.Error](cmd.Err()); cmd.Err() != nil && !answered {
		i.failed.Store(true)
	}
	if s&(dequeue|forward) != 0 {
		i.observe(s, cmd)
	}
	return cmd
}

func (i *interceptor) observe(s script, cmd *redis.Cmd) {
	switch err := cmd.Err(); {
	case err == nil || errors.Is(err, redis.Nil):
		i.report(s, nil)
		if moved, _ := cmd.Int(); s == forward && moved > 0 {
			syncx.Signal(i.wake)
		}
	case redis.HasErrorPrefix(err, "NOSCRIPT"), outOfMemory(err):
	default:
		i.report(s, err)
		select { // asynq would spin while Redis is unavailable.
		case <-i.stop:
		case <-time.After(errorPause):
		}
	}
}

// despiteOOM is a prefix for scripts that a drain needs. A Redis that is out of
// memory refuses those, so a backlog that filled it would never drain. Redis does
// let a script finish once it has written, and this write changes nothing.
const despiteOOM = `redis.call("PERSIST", KEYS[1]) `

func outOfMemory(err error) bool {
	return err != nil && strings.Contains(err.Error(), "OOM command not allowed")
}

var renewScript = redis.NewScript(despiteOOM + `return redis.call("ZADD", KEYS[1], "XX", unpack(ARGV))`)

// ZAddXX is how asynq renews leases.
func (i *interceptor) ZAddXX(ctx context.Context, key string, leases ...redis.Z) *redis.IntCmd {
	cmd := i.UniversalClient.ZAddXX(ctx, key, leases...)
	if !outOfMemory(cmd.Err()) {
		return cmd
	}
	var args []any
	for _, lease := range leases {
		args = append(args, lease.Score, lease.Member)
	}
	return redis.NewIntResult(renewScript.Run(ctx, i.UniversalClient, []string{key}, args...).Int64())
}

func (i *interceptor) stopping() bool {
	select {
	case <-i.stop:
		return true
	default:
		return false
	}
}
