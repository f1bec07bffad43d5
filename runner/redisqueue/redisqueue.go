// Package redisqueue keeps a runner's queue on asynq, one asynq queue for each
// service, and its dead letters and ledger beside it in Redis. It works on a
// single Redis, Sentinel and Cluster.
//
// What is queued is as safe as Redis makes it: turn the append-only file on, and
// set maxmemory-policy to noeviction.
//
// An app opens it by itself. Call [New] only for a runner that you build with runner.New.
package redisqueue

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Config describes a queue. The zero value is ready to use.
type Config struct {
	// Namespace keeps apart shops that share a Redis. It is the prefix of every key,
	// and of the name of every asynq queue.
	Namespace string
	// MaxBytes bounds each service's backlog. Default 2 GiB, also if negative.
	MaxBytes int64
	// Logger gets a warning if Redis may evict keys, and asynq's own lines at
	// debug level. Default [slog.Default].
	Logger *slog.Logger
}

type queue struct {
	backend.Seal
	redis      redis.UniversalClient
	asynq      *asynq.Client
	prefix     string
	maxBytes   int64
	log        *slog.Logger
	policyRead atomic.Bool // the eviction policy has been read

	scripts     map[string]script
	knowsLayout func() bool
	listener    listener
	// Pauses and archives are kept apart, because they share a code with refusals and end independently.
	problems, halts problem.Set

	mu    sync.Mutex
	rooms map[string]reading // each service's room, as last read
	uses  map[string]*use
}

// use is what the queue remembers of a service that this process writes or reads.
type use struct {
	listed atomic.Int64 // when it was last added to the set of services, in Unix seconds
	census atomic.Pointer[census]
	upkeep atomic.Pointer[upkeep]
}

// upkeep is where the next upkeep of a service begins.
type upkeep struct {
	audit  int // a rank in the index
	search search
}

// New returns a queue on client, without touching the network. The client should
// have ContextTimeoutEnabled set, or a slow Redis is waited for as long as the
// client's own timeouts allow. Closing the queue leaves the client open.
func New(client redis.UniversalClient, cfg Config) runner.Queue {
	prefix := "postlude:"
	if cfg.Namespace != "" {
		prefix = url.QueryEscape(cfg.Namespace) + ":" + prefix
	}
	q := &queue{
		redis: client, asynq: asynq.NewClientFromRedisClient(client), prefix: prefix,
		maxBytes: cmp.Or(max(cfg.MaxBytes, 0), backend.DefaultMaxBytes), log: cmp.Or(cfg.Logger, slog.Default()),
		rooms: map[string]reading{}, uses: map[string]*use{}, scripts: knownScripts,
	}
	q.problems.Log, q.halts.Log = q.log, q.log
	q.knowsLayout = sync.OnceValue(q.checkLayout)
	return q
}

// keys names what Redis holds for one service. All of it has the hash tag of the
// service's asynq queue, so one script may use any of it on a Cluster.
type keys struct {
	queue string
	base  string
}

func (q *queue) keys(service string) keys {
	name := q.prefix + url.QueryEscape(service)
	return keys{queue: name, base: q.prefix + "{" + name + "}:"}
}

func (k keys) totals() string            { return k.base + "totals" }    // hash: sizes, its time of creation, and the last error
func (k keys) index() string             { return k.base + "index" }     // sorted set: bundles by their oldest task
func (k keys) counts() string            { return k.base + "counts" }    // hash: the ledger
func (k keys) letterIDs() string         { return k.base + "dead-ids" }  // sorted set, by name
func (k keys) letters() string           { return k.base + "dead" }      // hash
func (k keys) writer(id string) string   { return k.base + "seq:" + id } // a process's last delta
func (k keys) version(key string) string { return k.base + "mark:" + key }
func (k keys) claim(key string) string   { return k.base + "claim:" + key }
func (k keys) scheduled() string         { return k.base + "scheduled" } // sorted set: bundles by their due time
func (k keys) log() string               { return k.base + "log" }       // sorted set: ordered bundles by their oldest task
func (k keys) logData() string           { return k.base + "log-data" }  // hash
func (k keys) history() string           { return k.base + "history" }   // list
func (k keys) historySize() string       { return k.base + "history-size" }

func (q *queue) services() string  { return q.prefix + "services" }  // set
func (q *queue) processes() string { return q.prefix + "processes" } // hash
func (q *queue) erasures() string  { return q.prefix + "erasures" }  // hash
func (q *queue) channel() string   { return q.prefix + "wake" }

var _ backend.Queue = (*queue)(nil)

func (*queue) Kind() string { return "redis" }

func (*queue) Close() error { return nil }

func (q *queue) Problems() []problem.Problem { return append(q.problems.List(), q.halts.List()...) }

// Check writes, since a Redis that is out of memory or a replica still answers PING.
// On a Cluster it writes to each service's node.
func (q *queue) Check(ctx context.Context) error {
	pipe := q.redis.Pipeline()
	pipe.Set(ctx, q.prefix+"check", "", time.Second)
	for service := range q.used() {
		pipe.Set(ctx, q.keys(service).base+"check", "", time.Second)
	}
	_, err := pipe.Exec(ctx)
	return orFull(err)
}

func (q *queue) use(service string) *use {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.uses[service] == nil {
		u := &use{}
		u.census.Store(&census{})
		u.upkeep.Store(&upkeep{})
		q.uses[service] = u
	}
	return q.uses[service]
}

func (q *queue) used() map[string]*use {
	q.mu.Lock()
	defer q.mu.Unlock()
	return maps.Clone(q.uses)
}

// list adds a service to the set that Accounts reads, and again now and then, in
// case Redis came back empty.
func (q *queue) list(ctx context.Context, service string) error {
	u, now := q.use(service), time.Now().Unix()
	if now-u.listed.Load() < 10 {
		return nil
	}
	if err := q.redis.SAdd(ctx, q.services(), service).Err(); err != nil {
		return orFull(err)
	}
	u.listed.Store(now)
	q.warnOfEviction(ctx)
	return nil
}

// warnOfEviction warns, once, if Redis may evict what it holds.
func (q *queue) warnOfEviction(ctx context.Context) {
	if q.policyRead.Load() {
		return
	}
	text, err := send(ctx, q.redis, redis.NewStringCmd(ctx, "info", "memory")).Result()
	if err != nil || q.policyRead.Swap(true) {
		return
	}
	if policy := info(text).field("maxmemory_policy"); policy != "" && policy != "noeviction" && info(text).field("maxmemory") != "0" {
		q.log.Warn("Redis evicts keys when it is full, which loses queued tasks; set maxmemory-policy to noeviction", "policy", policy)
	}
}
