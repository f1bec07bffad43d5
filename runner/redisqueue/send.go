package redisqueue

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// A sender is a client or a pipeline.
type sender interface {
	Process(context.Context, redis.Cmder) error
}

// send does what a client's method for the command does. It is for the commands that asynq does not use,
// since calling such a method links it for each of go-redis's many clients, at about 20 kB a command.
func send[C redis.Cmder](ctx context.Context, to sender, cmd C) C {
	_ = to.Process(ctx, cmd) // cmd holds the error.
	return cmd
}

// command returns the arguments of a command that takes only strings.
func command(name string, args ...string) []any {
	all := append(make([]any, 0, 1+len(args)), name)
	for _, arg := range args {
		all = append(all, arg)
	}
	return all
}
