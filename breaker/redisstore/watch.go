package redisstore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

// A subscription that is silent for keepAlive is pinged. After twice that it fails.
const keepAlive = 15 * time.Second

// Watch implements [breaker.Watcher], on a connection of its own.
func (s *Store) Watch(ctx context.Context, changed func(names ...string)) error {
	sub := s.client.Subscribe(ctx, s.channel())

	// Only closing the subscription interrupts a read.
	ctx, cancel := context.WithCancel(ctx)
	closed := make(chan struct{})
	context.AfterFunc(ctx, func() {
		defer close(closed)
		sub.Close()
	})
	defer func() {
		cancel()
		<-closed
	}()

	for pinged := false; ; {
		received, err := sub.ReceiveTimeout(ctx, keepAlive)
		if pinged = !pinged && errors.Is(err, os.ErrDeadlineExceeded); pinged {
			err = sub.Ping(ctx)
		}
		if err != nil {
			return fmt.Errorf("redisstore: watch: %w", err)
		}
		switch received := received.(type) {
		case *redis.Subscription:
			changed()
		case *redis.Message:
			changed(received.Payload)
		}
	}
}
