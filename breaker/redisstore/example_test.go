package redisstore_test

import (
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
)

func Example() {
	client := redis.NewClient(&redis.Options{Addr: os.Getenv("REDIS_ADDR"), ContextTimeoutEnabled: true})
	defer client.Close()

	registry, err := breaker.NewRegistry(breaker.Config{Store: redisstore.New(client, redisstore.Config{})})
	if err != nil {
		log.Panic(err)
	}
	defer registry.Close()
}
