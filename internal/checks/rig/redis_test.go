//go:build linux

package rig

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

const (
	redisVariable = "APP_DEFERRED_TASK_REDIS_URL"
	masterName    = "main"
)

// redisServers is a fleet's Redis.
type redisServers struct {
	nodes    []redisNode
	proxy    *testserver.TCPProxy  // before a single Redis
	sentinel *redis.SentinelClient // of a master with replicas
}

type redisNode struct {
	*testserver.RedisServer
	client *redis.Client
}

// addRedis starts a server that loses no answered write when it is killed. Only a
// crash of the machine would call for syncs, and a busy disk stalls them for seconds.
func (f *fleet) addRedis(args ...string) redisNode {
	if f.redis == nil {
		f.redis, f.dataDirs = &redisServers{}, []string{f.t.TempDir(), f.t.TempDir()}
	}
	server := testserver.Redis(f.t, append([]string{"--appendonly", "yes", "--appendfsync", "no"}, args...)...)
	node := redisNode{server, server.Client()}
	f.redis.nodes = append(f.redis.nodes, node)
	return node
}

func (n redisNode) hostPort() (host, port string) {
	host, port, _ = net.SplitHostPort(n.Addr)
	return host, port
}

func (n redisNode) info(section, field string) string {
	return n.client.InfoMap(context.Background(), section).Item(section, field)
}

func (n redisNode) follows() bool { return n.info("Replication", "master_link_status") == "up" }

func onRedis(f *fleet) {
	node := f.addRedis()
	f.redis.proxy = testserver.Proxy(f.t, node.Addr)
	f.vars[redisVariable] = "redis://" + f.redis.proxy.Addr
}

// onSentinel has two replicas, so that a promoted one can still take writes.
func onSentinel(f *fleet) {
	ctx := context.Background()
	for range 3 {
		f.addRedis("--min-replicas-to-write", "1", "--repl-diskless-sync-delay", "0")
	}
	host, port := f.redis.nodes[0].hostPort()
	for _, replica := range f.redis.nodes[1:] {
		require.NoError(f.t, replica.client.Do(ctx, "replicaof", host, port).Err())
		f.await("the replica follows", patience, replica.follows)
	}
	addr := testserver.Redis(f.t, "--sentinel").Addr
	sentinel := redis.NewSentinelClient(&redis.Options{Addr: addr})
	f.t.Cleanup(func() { sentinel.Close() })
	require.NoError(f.t, sentinel.Monitor(ctx, masterName, host, port, "1").Err())
	require.NoError(f.t, sentinel.Set(ctx, masterName, "down-after-milliseconds", "3000").Err())
	require.NoError(f.t, sentinel.Set(ctx, masterName, "failover-timeout", "10000").Err())
	f.redis.sentinel = sentinel
	f.vars[redisVariable] = "redis+sentinel://" + addr + "/" + masterName
}

func onCluster(f *fleet) {
	const nodes, slots = 3, 16384
	ctx := context.Background()
	var addrs []string
	for i := range nodes {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(f.t, err)
		_, bus, _ := net.SplitHostPort(free.Addr().String())
		free.Close()
		node := f.addRedis("--cluster-enabled", "yes", "--cluster-port", bus)
		require.NoError(f.t, node.client.ClusterAddSlotsRange(ctx, i*slots/nodes, (i+1)*slots/nodes-1).Err())
		host, port := node.hostPort()
		for _, earlier := range f.redis.nodes[:i] {
			require.NoError(f.t, earlier.client.Do(ctx, "cluster", "meet", host, port, bus).Err())
		}
		addrs = append(addrs, node.Addr)
	}
	f.awaitRedis()
	f.vars[redisVariable] = "redis+cluster://" + strings.Join(addrs, ",")
}

// awaitRedis waits until every node is in its place.
func (f *fleet) awaitRedis() {
	for _, node := range f.redis.nodes {
		f.await("Redis is whole", patience, func() bool {
			if f.redis.sentinel != nil {
				return node == f.master() || node.follows()
			}
			state, err := node.client.ClusterInfo(context.Background()).Result()
			return redis.HasErrorPrefix(err, "This instance has cluster support disabled") || strings.Contains(state, "cluster_state:ok")
		})
	}
}

func (f *fleet) master() redisNode {
	addr, err := f.redis.sentinel.GetMasterAddrByName(context.Background(), masterName).Result()
	require.NoError(f.t, err)
	return f.redis.nodes[slices.IndexFunc(f.redis.nodes, func(n redisNode) bool { return n.Addr == net.JoinHostPort(addr[0], addr[1]) })]
}

// redisDown ends the nodes, runs meanwhile, and starts them from their append-only files.
func (f *fleet) redisDown(nodes []redisNode, end func(*testserver.RedisServer), meanwhile func()) {
	defer f.tally.excuse(lostRedis)()
	for _, node := range nodes {
		end(node.RedisServer)
	}
	meanwhile()
	for _, node := range nodes {
		node.Start()
	}
	f.awaitRedis()
}

var redisStopped = fault{"Redis stopped", func(f *fleet) {
	f.redisDown(f.redis.nodes, (*testserver.RedisServer).Stop, f.endure)
}}

var redisKilled = fault{"Redis killed", func(f *fleet) {
	f.redisDown(f.redis.nodes, (*testserver.RedisServer).Kill, f.endure)
}}

var nodeKilled = fault{"Cluster node killed", func(f *fleet) {
	// Any node that holds keys: one of the three may have none.
	holders := slices.DeleteFunc(slices.Clone(f.redis.nodes), func(n redisNode) bool {
		return len(n.client.Keys(context.Background(), "postlude:{*}:totals").Val()) == 0
	})
	require.NotEmpty(f.t, holders)
	f.redisDown([]redisNode{pick(f, holders...)}, (*testserver.RedisServer).Kill, f.endure)
}}

var redisAbsentAtStart = fault{"Redis absent at start", func(f *fleet) {
	f.redisDown(f.redis.nodes, (*testserver.RedisServer).Stop, func() {
		for _, p := range []*process{pick(f, f.inlineWeb, f.queueWeb), pick(f, f.workers[:]...)} {
			f.restart(p, syscall.SIGTERM)
		}
		f.pause(time.Second)
	})
}}

// redisSluggish stays within every timeout of the queue, so it excuses nothing.
var redisSluggish = fault{"Redis slowed by 100 ms", func(f *fleet) { f.slowRedis(100*time.Millisecond, 0) }}

var redisSlow = fault{"Redis slowed by 6 s", func(f *fleet) {
	defer f.tally.excuse(lostRedis)()
	f.slowRedis(6*time.Second, 6*time.Second)
}}

func (f *fleet) slowRedis(delay, atLeast time.Duration) {
	f.redis.proxy.SetDelay(delay)
	defer f.redis.proxy.SetDelay(0)
	time.Sleep(atLeast)
	f.endure()
}

// redisFull lets a backlog fill Redis. Nobody gives it more memory: when the
// vendors are back, the fleet must drain it by itself.
var redisFull = fault{"Redis out of memory", func(f *fleet) {
	defer f.tally.admitDisorder()()
	ctx, node := context.Background(), f.redis.nodes[0]
	used := func() int {
		n, err := strconv.Atoi(node.info("Memory", "used_memory"))
		require.NoError(f.t, err)
		return n
	}
	heal := setFault(f.bothVendors(), sandbox.ServerError)
	// More is over the limit than the consumers hold, so they must take bundles from a full Redis.
	limit := used() + 4<<20
	f.await("there is a backlog", patience, func() bool {
		f.send(f.workers[0], ingest, 1000, bulky)
		return used() > limit+10<<20
	})
	require.NoError(f.t, node.client.ConfigSet(ctx, "maxmemory", fmt.Sprint(limit)).Err())
	f.endure()
	heal()
	f.await("Redis takes writes again", patience, func() bool { return node.client.Set(ctx, "rig", "", time.Second).Err() == nil })
	require.NoError(f.t, node.client.ConfigSet(ctx, "maxmemory", "0").Err())
}}

var masterKilled = fault{"Sentinel: master killed", func(f *fleet) {
	f.awaitSentinel()
	old := f.master()
	f.redisDown([]redisNode{old}, (*testserver.RedisServer).Kill, func() {
		f.await("a replica is promoted", patience, func() bool { return f.master() != old })
		f.endure()
	})
}}

var masterReplaced = fault{"Sentinel: failover by hand", func(f *fleet) {
	f.awaitSentinel()
	defer f.tally.excuse(lostRedis)()
	old := f.master()
	// Sentinel lets the old master take writes that the new one never sees.
	require.NoError(f.t, old.client.Do(context.Background(), "client", "pause", 5000, "write").Err())
	f.await("a replica is promoted", patience, func() bool {
		// The sentinel refuses while it is at it, or has not seen enough of the replicas.
		return f.master() != old || f.redis.sentinel.Failover(context.Background(), masterName).Err() == nil && f.master() != old
	})
	f.endure()
	f.awaitRedis()
}}

// awaitSentinel waits until the sentinel knows of both replicas.
func (f *fleet) awaitSentinel() {
	f.await("the sentinel sees the replicas", patience, func() bool {
		replicas := f.redis.sentinel.Replicas(context.Background(), masterName).Val()
		return len(replicas) == 2 && !slices.ContainsFunc(replicas, func(r map[string]string) bool {
			return r["flags"] != "slave" || r["master-link-status"] != "ok"
		})
	})
}
