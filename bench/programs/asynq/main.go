// Command asynq sets up asynq's client and server and a gobreaker, prints a line, and exits.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/hibiken/asynq"
	"github.com/sony/gobreaker/v2"
)

func main() {
	redis, err := asynq.ParseRedisURI(os.Getenv("APP_DEFERRED_TASK_REDIS_URL"))
	if err != nil {
		log.Fatal(err)
	}
	client, server := asynq.NewClient(redis), asynq.NewServer(redis, asynq.Config{})
	breaker := gobreaker.NewCircuitBreaker[*asynq.TaskInfo](gobreaker.Settings{Name: "mail"})
	err = server.Start(asynq.HandlerFunc(func(ctx context.Context, task *asynq.Task) error {
		_, err := breaker.Execute(func() (*asynq.TaskInfo, error) { return client.EnqueueContext(ctx, task) })
		return err
	}))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("ready")
}
