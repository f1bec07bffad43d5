// Package redisstore shares breakers through Redis: one server, Sentinel or Cluster.
//
// A breaker's state is the JSON under the key cb_NAME, and deleting that key
// resets the breaker. The probe lease is part of that state, so that claiming it
// is one atomic step; cb_NAME_probe shows the lease for as long as it is held.
// Beside them are cb:names, cb:history and the channel cb:changes. No command
// spans two keys.
package redisstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/breaker"
)

const probeSuffix = "_probe"

// Config configures a [Store].
type Config struct {
	// Namespace, if set, goes before every key and channel with a colon, for
	// fleets that share a Redis.
	Namespace string
}

// Store is a [breaker.Store] and [breaker.Watcher] on Redis.
type Store struct {
	client redis.UniversalClient
	prefix string
}

// New returns a store on client, which stays the caller's to close. It does not
// touch the network.
//
// Set the client's ContextTimeoutEnabled. Breakers do not wait for a slow Redis
// either way, but without it [breaker.Registry.Close] may.
func New(client redis.UniversalClient, config Config) *Store {
	s := &Store{client: client}
	if config.Namespace != "" {
		s.prefix = config.Namespace + ":"
	}
	return s
}

// key returns a record's key. A name that ends in _probe and any number of
// underscores gains one more, so no record's key is another's probe key.
func (s *Store) key(name string) string {
	if name == "" {
		return s.prefix + "cb:history"
	}
	key := s.prefix + "cb_" + name
	if strings.HasSuffix(strings.TrimRight(name, "_"), probeSuffix) {
		key += "_"
	}
	return key
}

// indexKey names a sorted set of names, scored by expiry, so that Names need not
// scan the whole database.
func (s *Store) indexKey() string { return s.prefix + "cb:names" }

func (s *Store) channel() string { return s.prefix + "cb:changes" }

// String returns "Redis".
func (*Store) String() string { return "Redis" }

// Load implements [breaker.Store], in one round trip.
func (s *Store) Load(ctx context.Context, names []string) (map[string][]byte, time.Time, error) {
	pipe := s.client.Pipeline()
	gets := make([]*redis.StringCmd, len(names))
	for i, name := range names {
		gets[i] = pipe.Get(ctx, s.key(name))
	}
	clock := s.clockCmd(ctx)
	_ = pipe.Process(ctx, clock) // only queues it
	if _, err := pipe.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
		return nil, time.Time{}, fmt.Errorf("redisstore: load: %w", err)
	}

	data := make(map[string][]byte, len(names))
	for i, get := range gets {
		switch value, err := get.Result(); {
		case err == nil:
			data[names[i]] = []byte(value)
		case !errors.Is(err, redis.Nil):
			return nil, time.Time{}, fmt.Errorf("redisstore: load %q: %w", names[i], err)
		}
	}
	now, err := clock.Result()
	if err != nil {
		return nil, time.Time{}, fmt.Errorf("redisstore: read the clock: %w", err)
	}
	return data, now, nil
}

// clockCmd returns a command that reads the server's clock. A cluster sends
// TIME to any node, so there a script with a key picks the same node for everyone.
func (s *Store) clockCmd(ctx context.Context) *redis.TimeCmd {
	if _, cluster := s.client.(*redis.ClusterClient); cluster {
		return redis.NewTimeCmd(ctx, "eval", "return redis.call('TIME')", 1, s.indexKey())
	}
	return redis.NewTimeCmd(ctx, "time")
}

// swap writes a record if it is unchanged, and announces it.
//
//	KEYS: the record
//	ARGV: old data or "", new data, milliseconds to live or 0, channel, name
//	Result: 1 if it wrote, else 0
var swap = redis.NewScript(`
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then
	return 0
end
if ARGV[3] == '0' then
	redis.call('SET', KEYS[1], ARGV[2])
else
	redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
end
redis.pcall('PUBLISH', ARGV[4], ARGV[5]) -- a user denied channels still has the poll
return 1`)

// Swap implements [breaker.Store].
func (s *Store) Swap(ctx context.Context, old []byte, next breaker.Record) (bool, error) {
	ttl := (next.TTL + time.Millisecond - 1).Milliseconds()
	swapped, err := swap.Run(ctx, s.client, []string{s.key(next.Name)}, old, next.Data, ttl, s.channel(), next.Name).Bool()
	if err != nil {
		return false, fmt.Errorf("redisstore: swap %q: %w", next.Name, err)
	}
	if swapped {
		s.describe(ctx, next)
	}
	return swapped, nil
}

// describe updates the keys that tell people about a record. No breaker reads
// them and the next write corrects them, so their errors must not fail a swap
// that has happened.
func (s *Store) describe(ctx context.Context, r breaker.Record) {
	pipe := s.client.Pipeline()
	expiry := math.Inf(1)
	if r.TTL > 0 {
		expiry = float64(r.UpdatedAt.Add(r.TTL).Unix())
	}
	pipe.ZAdd(ctx, s.indexKey(), redis.Z{Score: expiry, Member: r.Name})
	// A command's own method would be linked for each of go-redis's many clients, at about 20 kB.
	_ = pipe.Process(ctx, redis.NewIntCmd(ctx, "zremrangebyscore", s.indexKey(), "-inf", r.UpdatedAt.Add(-time.Minute).Unix()))

	probeKey := s.key(r.Name) + probeSuffix
	if lease := r.ProbeUntil.Sub(r.UpdatedAt); lease >= time.Millisecond {
		pipe.Set(ctx, probeKey, r.ProbeUntil.Format(time.RFC3339Nano), lease)
	} else {
		_ = pipe.Process(ctx, redis.NewIntCmd(ctx, "del", probeKey))
	}
	_, _ = pipe.Exec(ctx)
}

// Names implements [breaker.Store].
func (s *Store) Names(ctx context.Context) ([]string, error) {
	list := redis.NewStringSliceCmd(ctx, "zrange", s.indexKey(), 0, -1)
	err := s.client.Process(ctx, list)
	names := list.Val()
	if err != nil {
		return nil, fmt.Errorf("redisstore: list names: %w", err)
	}
	return names, nil
}
