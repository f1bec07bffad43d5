package redisqueue

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// slowPoll is how long a lost wake-up can delay a bundle.
	slowPoll = 2 * time.Second
	// fastPoll is the interval of polling while there is no subscription.
	fastPoll = 150 * time.Millisecond
	// resubscribeAfter is the pause after a subscription failed, as it does where an ACL forbids it.
	resubscribeAfter = 5 * time.Second
	// pingAfter is the silence after which the subscription is tested.
	pingAfter = 30 * time.Second
)

// listener is the process's one subscription to the channel on which every write
// names its service. It runs while someone watches.
type listener struct {
	topics     syncx.Topics
	subscribed atomic.Bool

	mu       sync.Mutex
	watchers int
	group    *syncx.Group
}

func (q *queue) Watch(ctx context.Context, service string, wake chan<- struct{}) {
	l := &q.listener
	defer l.topics.Subscribe(service, wake)()
	defer l.join(q)()
	for interval := fastPoll; syncx.Sleep(ctx, interval); {
		if interval = fastPoll; l.subscribed.Load() {
			interval = slowPoll
		}
		syncx.Signal(wake)
	}
}

func (l *listener) join(q *queue) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.watchers++; l.watchers == 1 {
		l.group = syncx.NewGroup()
		l.group.Go(func(ctx context.Context) {
			for l.listen(ctx, q); syncx.Sleep(ctx, resubscribeAfter); {
				l.listen(ctx, q)
			}
		})
	}
	group := l.group
	return func() {
		l.mu.Lock()
		l.watchers--
		last := l.watchers == 0
		l.mu.Unlock()
		if last {
			group.Stop()
			<-group.Idle()
		}
	}
}

// listen returns when the subscription fails or ctx ends.
func (l *listener) listen(ctx context.Context, q *queue) {
	defer l.subscribed.Store(false)
	sub := q.redis.Subscribe(ctx, q.channel())
	defer sub.Close()
	defer context.AfterFunc(ctx, func() { sub.Close() })()
	for pinged := false; ; {
		reply, err := sub.ReceiveTimeout(ctx, pingAfter)
		if errors.Is(err, os.ErrDeadlineExceeded) && !pinged && sub.Ping(ctx) == nil {
			pinged = true
			continue
		}
		if err != nil {
			return
		}
		pinged = false
		l.subscribed.Store(true)
		switch reply := reply.(type) {
		case *redis.Message:
			l.topics.Publish(reply.Payload)
		case *redis.Subscription: // The writes before it woke nobody.
			l.topics.PublishAll()
		}
	}
}

// wakeOthers tells the other consumers of bundles that this one has given back.
func (q *queue) wakeOthers(ctx context.Context, service string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requeueAfter)
	defer cancel()
	send(ctx, q.redis, redis.NewIntCmd(ctx, "publish", q.channel(), service)) // They also poll.
}
