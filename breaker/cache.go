package breaker

import (
	"cmp"
	"container/list"
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Cache keeps the last good answer to each lookup, to serve while the service
// is down. The zero value is ready to use. Set its fields before the first call;
// after that it is safe for concurrent use and must not be copied. Callers share
// the values it returns, and must not modify them.
type Cache[K comparable, V any] struct {
	// Size bounds the number of answers; the least recently used goes first.
	// The default is 1,000.
	Size int
	// Fresh is how long an answer is served without a call. The default is to
	// call every time.
	Fresh time.Duration
	// MaxAge is the age past which an answer is not served even as stale. The
	// default is 24 hours.
	MaxAge time.Duration
	// Now replaces [time.Now].
	Now func() time.Time

	mu      sync.Mutex
	entries map[K]*list.Element
	order   list.List // of *cacheEntry[K, V], most recently used first
}

type cacheEntry[K comparable, V any] struct {
	key   K
	value V
	at    time.Time
}

// Do returns the answer for key: a fresh one from the cache, or else fetch's,
// which it keeps. fetch is where the breaker belongs, as in [Call], with the
// context that fetch is given.
//
// If fetch fails or is refused and an earlier answer is at hand, Do returns that
// with stale set and no error. An error that the breaker counts as a success,
// such as a 404 in a [*StatusError], is the service's new answer: Do returns it,
// and forgets the earlier one.
func (c *Cache[K, V]) Do(ctx context.Context, key K, fetch func(context.Context) (V, error)) (value V, stale bool, err error) {
	if c.Fresh > 0 {
		if kept, ok := c.get(key, c.Fresh); ok {
			return kept, false, nil
		}
	}
	var settings atomic.Pointer[Settings]
	value, err = fetch(context.WithValue(ctx, cacheKey{}, &settings))
	if err == nil {
		c.put(key, value)
		return value, false, nil
	}
	if cmp.Or(settings.Load(), &Settings{}).classify(ctx, err) == Success {
		c.remove(key)
	} else if kept, ok := c.get(key, cmp.Or(c.MaxAge, 24*time.Hour)); ok {
		return kept, true, nil
	}
	return value, false, err
}

type cacheKey struct{}

// tellCache gives a breaker's settings to the [Cache.Do] that ctx comes from, if
// any, so that both classify an error alike.
func tellCache(ctx context.Context, s *Settings) {
	if settings, ok := ctx.Value(cacheKey{}).(*atomic.Pointer[Settings]); ok {
		settings.Store(s)
	}
}

func (c *Cache[K, V]) get(key K, maxAge time.Duration) (value V, ok bool) {
	now := c.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.entries[key]
	if element == nil {
		return value, false
	}
	entry := element.Value.(*cacheEntry[K, V])
	if now.Sub(entry.at) >= maxAge {
		return value, false
	}
	c.order.MoveToFront(element)
	return entry.value, true
}

func (c *Cache[K, V]) put(key K, value V) {
	entry := &cacheEntry[K, V]{key: key, value: value, at: c.now()}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = make(map[K]*list.Element)
	}
	if old := c.entries[key]; old != nil {
		c.order.Remove(old)
	}
	c.entries[key] = c.order.PushFront(entry)
	if c.order.Len() > cmp.Or(c.Size, 1000) {
		delete(c.entries, c.order.Remove(c.order.Back()).(*cacheEntry[K, V]).key)
	}
}

func (c *Cache[K, V]) remove(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if element := c.entries[key]; element != nil {
		c.order.Remove(element)
		delete(c.entries, key)
	}
}

func (c *Cache[K, V]) now() time.Time {
	if c.Now != nil {
		return c.Now()
	}
	return time.Now()
}
