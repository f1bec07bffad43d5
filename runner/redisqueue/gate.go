package redisqueue

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// gate is the client that an asynq server gets. It changes what asynq has no
// setting for.
type gate struct {
	redis.UniversalClient
	usage        *backend.Usage
	stop         <-chan struct{}
	stopDeadline func() time.Time // the deadline that a stop's acknowledgements share
}

func newGate(client redis.UniversalClient, usage *backend.Usage, stop <-chan struct{}) *gate {
	return &gate{UniversalClient: client, usage: usage, stop: stop, stopDeadline: sync.OnceValue(ackDeadline)}
}

func ackDeadline() time.Time { return time.Now().Add(time.Second) }

// Subscribe keeps asynq from subscribing to cancellations, which we never send: it
// blocks until the consumer stops. A subscribed asynq panics if the client is
// closed, and leaks a connection every 5 s if Redis refuses the channel.
func (g *gate) Subscribe(ctx context.Context, _ ...string) *redis.PubSub {
	<-g.stop
	refused := g.UniversalClient.Subscribe(ctx) // With no channel it does not connect.
	refused.Close()
	return refused
}

// The gate recognises asynq's scripts by their keys.
func isDequeue(keys []string) bool { return endsIn(keys, 1, "}:paused") }
func isForward(keys []string) bool { return endsIn(keys, 1, "}:pending") }
func isAcknowledge(keys []string) bool {
	return endsIn(keys, 0, "}:active") || endsIn(keys, 1, "}:active")
}
func isHeartbeat(keys []string) bool {
	return len(keys) > 1 && strings.HasPrefix(keys[1], "asynq:workers:")
}

func endsIn(keys []string, i int, suffix string) bool {
	return len(keys) > i && strings.HasSuffix(keys[i], suffix)
}

// despiteOOM is a prefix for scripts that only move bundles. A Redis that is out
// of memory refuses those, so a backlog that filled it would never drain. Redis
// does let a script finish once it has written, and this write changes nothing.
const despiteOOM = `redis.call("PERSIST", KEYS[1]) `

func outOfMemory(err error) bool {
	return err != nil && strings.Contains(err.Error(), "OOM command not allowed")
}

func (g *gate) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	if isDequeue(keys) && !g.admit() {
		return redis.NewCmdResult(nil, redis.Nil)
	}
	cmd := g.run(ctx, g.UniversalClient.EvalSha, sha, keys, args)
	switch err := cmd.Err(); {
	case outOfMemory(err) && (isDequeue(keys) || isForward(keys)):
		return redis.NewCmdResult(nil, redis.ErrNoScript) // makes go-redis call Eval with the script's text
	case isDequeue(keys) && err != nil && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "NOSCRIPT"):
		select { // asynq would spin while Redis is unavailable.
		case <-g.stop:
		case <-time.After(500 * time.Millisecond):
		}
	}
	return cmd
}

func (g *gate) Eval(ctx context.Context, script string, keys []string, args ...any) *redis.Cmd {
	cmd := g.run(ctx, g.UniversalClient.Eval, script, keys, args)
	if outOfMemory(cmd.Err()) && (isDequeue(keys) || isForward(keys)) {
		return g.UniversalClient.Eval(ctx, despiteOOM+script, keys, args...)
	}
	return cmd
}

type evaluator func(ctx context.Context, script string, keys []string, args ...any) *redis.Cmd

func (g *gate) run(ctx context.Context, eval evaluator, script string, keys []string, args []any) *redis.Cmd {
	switch {
	case isHeartbeat(keys):
		// The rest is a copy of every leased bundle, which Redis would store, log
		// and replicate anew every 5 s.
		args = args[:min(len(args), 2)]
	case isAcknowledge(keys) && ctx.Err() != nil:
		// asynq tries a failed acknowledgement again, but with the context that it
		// ended after the first try. The bundle would be sent twice.
		deadline := ackDeadline
		if g.stopping() {
			deadline = g.stopDeadline
		}
		var cancel func()
		ctx, cancel = context.WithDeadline(context.WithoutCancel(ctx), deadline())
		defer cancel()
	}
	return eval(ctx, script, keys, args...)
}

// KEYS: leases. ARGV: each lease's end and bundle.
var renewScript = redis.NewScript(despiteOOM + `return redis.call("ZADD", KEYS[1], "XX", unpack(ARGV))`)

// ZAddXX is how asynq renews leases.
func (g *gate) ZAddXX(ctx context.Context, key string, leases ...redis.Z) *redis.IntCmd {
	cmd := g.UniversalClient.ZAddXX(ctx, key, leases...)
	if !outOfMemory(cmd.Err()) {
		return cmd
	}
	var args []any
	for _, lease := range leases {
		args = append(args, lease.Score, lease.Member)
	}
	return redis.NewIntResult(renewScript.Run(ctx, g.UniversalClient, []string{key}, args...).Int64())
}

func (g *gate) stopping() bool {
	select {
	case <-g.stop:
		return true
	default:
		return false
	}
}

// admit waits for room in the window, since asynq bounds only the number of
// bundles leased. It waits briefly: asynq has already fixed the end of the lease
// that the next task will get.
func (g *gate) admit() bool {
	giveUp := time.After(2 * time.Second)
	for !g.stopping() {
		if _, room := g.usage.Room(); room {
			return true
		}
		select {
		case <-g.usage.Freed:
		case <-g.stop:
		case <-giveUp:
			return false
		}
	}
	return false
}
