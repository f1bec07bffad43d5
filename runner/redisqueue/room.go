package redisqueue

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// reservePercent is the share of maxmemory that the queue leaves free, under every
// eviction policy: a full Redis evicts the shop's keys or refuses the shop's writes.
const reservePercent = 20

// entryOverhead is about what asynq and the index add to a bundle.
const entryOverhead = 1000

// reading is a service's room as last read from Redis, less what this process has
// written since.
type reading struct {
	backend.Room
	at time.Time
	// credit is how much more the process may write before it reads again. It is a
	// part of the room, because other processes write too.
	credit int64
}

// KEYS: totals. Returns the service's bytes, and the memory section of INFO, which
// is empty if Redis refuses it. A script reaches the service's own node of a Cluster.
var roomScript = redis.NewScript(`
local used = 0
for _, bytes in ipairs(redis.call("HMGET", KEYS[1], "bytes", "log-bytes")) do used = used + (bytes or 0) end
local info = redis.pcall("INFO", "memory")
return {string.format("%d", used), type(info) == "string" and info or ""}`)

// admit returns the error that rule gives for the service's room. If there is none,
// it counts size bytes as written.
func (q *queue) admit(ctx context.Context, service string, size int, rule func(backend.Room) error) error {
	room, err := q.room(ctx, service)
	if err == nil {
		err = rule(room)
	}
	if err == nil {
		q.wrote(service, size)
	}
	return err
}

func (q *queue) wrote(service string, size int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	r := q.rooms[service]
	r.credit -= int64(size + entryOverhead)
	q.rooms[service] = r
}

// room measures the service's backlog and the memory of Redis. Far from the limits
// it asks Redis once a second, and near them each time.
func (q *queue) room(ctx context.Context, service string) (backend.Room, error) {
	q.mu.Lock()
	r := q.rooms[service]
	q.mu.Unlock()
	if r.credit > 0 && time.Since(r.at) < time.Second {
		return r.Room, nil
	}
	reply, err := roomScript.Run(ctx, q.redis, []string{q.keys(service).totals()}).StringSlice()
	if err != nil {
		return backend.Room{}, err
	}
	room, memory := backend.Room{Used: atoi(reply[0]), Limit: q.maxBytes, Shared: true}, info(reply[1])
	left := room.Limit - room.Used
	if limit := atoi(memory.field("maxmemory")); limit > 0 {
		room.Free = limit - atoi(memory.field("used_memory")) + atoi(memory.field("mem_not_counted_for_evict"))
		room.Reserve = limit * reservePercent / 100
		left = min(left, room.Free-room.Reserve)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.rooms[service] = reading{Room: room, at: time.Now(), credit: left / 32}
	return room, nil
}

// info is the answer to an INFO command.
type info string

func (i info) field(name string) string {
	_, rest, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// orFull turns Redis's refusal for lack of memory into [backend.ErrStoreFull]. Such a
// Redis is not unavailable: it can still be drained.
func orFull(err error) error {
	if outOfMemory(err) {
		return fmt.Errorf("%w: %w", backend.ErrStoreFull, err)
	}
	return err
}
