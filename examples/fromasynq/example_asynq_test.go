package fromasynq_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/hibiken/asynq"

	"github.com/postlude-dev/postlude/breaker"
)

func guard(breakers *breaker.Registry) asynq.MiddlewareFunc {
	return func(next asynq.Handler) asynq.Handler {
		return asynq.HandlerFunc(func(ctx context.Context, task *asynq.Task) error {
			b, err := breakers.Get(task.Type())
			if err != nil {
				return err
			}
			return b.Do(ctx, func(ctx context.Context) error {
				err := next.ProcessTask(ctx, task)
				if errors.Is(err, asynq.SkipRetry) { // The task is wrong, not the service.
					return breaker.Mark(err, breaker.Success)
				}
				return err
			})
		})
	}
}

var serverConfig = asynq.Config{
	IsFailure: func(err error) bool { return !errors.Is(err, breaker.ErrOpen) },
	RetryDelayFunc: func(n int, err error, task *asynq.Task) time.Duration {
		if open, ok := errors.AsType[*breaker.OpenError](err); ok {
			return max(time.Until(open.RetryAt), 10*time.Second)
		}
		return asynq.DefaultRetryDelayFunc(n, err, task)
	},
}

func Example_asynqHandlers() {
	breakers, err := breaker.NewRegistry(breaker.Config{Logger: slog.New(slog.DiscardHandler)}) // or app.Breakers
	if err != nil {
		log.Fatal(err)
	}
	mux := asynq.NewServeMux()
	mux.Use(guard(breakers))
	mux.HandleFunc("mail", func(_ context.Context, task *asynq.Task) error {
		if len(task.Payload()) == 0 {
			return asynq.SkipRetry
		}
		return errors.New("the mail server is down")
	})

	for _, to := range []string{"", "ann", "bob", "eve", "joe"} {
		err := mux.ProcessTask(context.Background(), asynq.NewTask("mail", []byte(to)))
		fmt.Printf("%q: refused %t, counted by asynq %t\n", to, errors.Is(err, breaker.ErrOpen), serverConfig.IsFailure(err))
	}
	// Output:
	// "": refused false, counted by asynq true
	// "ann": refused false, counted by asynq true
	// "bob": refused false, counted by asynq true
	// "eve": refused false, counted by asynq true
	// "joe": refused true, counted by asynq false
}
