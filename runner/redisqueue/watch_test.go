package redisqueue

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

func TestANewSubscriptionWakesTheConsumers(t *testing.T) {
	t.Parallel()
	q, wake := New(testserver.Redis(t).Client(), Config{}).(*queue), make(chan struct{}, 1)
	defer q.listener.topics.Subscribe("mail", wake)()
	defer q.listener.join(q)()
	ctx, cancel := context.WithTimeout(t.Context(), queuetest.Patience)
	defer cancel()
	assert.True(t, syncx.Wait(ctx, wake), "a bundle may have come just before it")
}

func TestTheFirstDequeueOnANewRedisDoesNotPutAsynqToSleep(t *testing.T) {
	t.Parallel()
	q := New(testserver.Redis(t).Client(), Config{}).(*queue)
	empty := redis.NewScript("return nil")
	q.scripts = map[string]script{empty.Hash(): dequeue}
	g := newInterceptor(q, backend.NewUsage(queuetest.Wide), nil, func(script, error) {})
	assert.ErrorIs(t, empty.Run(t.Context(), g, nil).Err(), errAskAgain)
}

func TestAsynqNeverSleepsWhereAWakeUpCannotReachIt(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		stop := make(chan struct{})
		g := newInterceptor(&queue{}, backend.NewUsage(queuetest.Wide), stop, nil)
		empty := func() *redis.Cmd { return redis.NewCmdResult(nil, redis.Nil) }
		start := time.Now()
		require.NotErrorIs(t, g.dequeue(empty).Err(), redis.Nil, "asynq sleeps after that answer")
		assert.Equal(t, maxDequeueWait, time.Since(start))
		close(stop)
		assert.ErrorIs(t, g.dequeue(empty).Err(), redis.Nil, "asynq would spin until it is shut down")
	})
}

func TestAnAsynqIsUnknownOnlyAfterRedisHasAnsweredForAWhile(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		q := quiet(nil)
		client := newInterceptor(q, backend.NewUsage(queuetest.Wide), nil, nil)
		client.running.Add(1)
		go (&consumer{queue: q}).checkAsynq(t.Context(), client)
		time.Sleep(time.Minute + time.Millisecond)
		client.running.Add(-1)
		time.Sleep(allScriptsRunWithin - time.Second)
		assert.Empty(t, q.Problems())
		time.Sleep(time.Second)
		assert.Len(t, q.Problems(), 1)
	})
}
