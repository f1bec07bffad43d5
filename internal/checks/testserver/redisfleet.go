package testserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// RedisCluster starts a cluster of three masters that ends with the test, and
// returns their addresses.
func RedisCluster(tb testing.TB) []string {
	tb.Helper()
	const nodes, slots = 3, 16384
	ctx := context.Background()
	var addrs []string
	var clients []*redis.Client
	for i := range nodes {
		var bus string
		node := startRedis(tb, func() (_ string, _ []string, err error) {
			bus, err = freePort()
			return "cluster-enabled yes\ncluster-port " + bus + "\n", nil, err
		})
		client := node.Client()
		require.NoError(tb, client.ClusterAddSlotsRange(ctx, i*slots/nodes, (i+1)*slots/nodes-1).Err())
		for _, earlier := range clients {
			require.NoError(tb, earlier.Do(ctx, "cluster", "meet", "127.0.0.1", node.port, bus).Err())
		}
		addrs, clients = append(addrs, node.Addr), append(clients, client)
	}
	for _, client := range clients {
		require.NoError(tb, await(func() error {
			return reports(client.ClusterInfo(ctx), "cluster_state:ok")
		}, nil))
	}
	return addrs
}

// Sentinel is a Redis master and its replica, watched by one sentinel.
type Sentinel struct {
	// Addrs holds the sentinel's address.
	Addrs []string
	// MasterName is the name under which it knows the master.
	MasterName string

	tb       testing.TB
	sentinel *redis.SentinelClient
	master   *RedisServer
	replica  *RedisServer
}

// RedisSentinel starts the three servers, which end with the test.
func RedisSentinel(tb testing.TB) *Sentinel {
	tb.Helper()
	s := &Sentinel{tb: tb, MasterName: "main", master: Redis(tb, "--repl-diskless-sync-delay", "0")}
	s.replica = Redis(tb, "--replicaof", "127.0.0.1", s.master.port)
	replica := s.replica.Client()
	require.NoError(tb, await(func() error {
		return reports(replica.Info(context.Background(), "replication"), "master_link_status:up")
	}, nil))

	node := startRedis(tb, func() (string, []string, error) {
		return fmt.Sprintf("sentinel monitor %s 127.0.0.1 %s 1\n", s.MasterName, s.master.port), []string{"--sentinel"}, nil
	})
	s.Addrs = []string{node.Addr}
	s.sentinel = redis.NewSentinelClient(&redis.Options{Addr: node.Addr})
	tb.Cleanup(func() { s.sentinel.Close() })
	return s
}

// Failover has the sentinel promote the replica, kills the old master, and
// returns once the sentinel names the new one. It can be called once.
func (s *Sentinel) Failover() {
	s.tb.Helper()
	ctx := context.Background()
	// The sentinel refuses until it has seen enough of the replica.
	require.NoError(s.tb, await(func() error { return s.sentinel.Failover(ctx, s.MasterName).Err() }, nil))
	require.NoError(s.tb, await(func() error {
		addr, err := s.sentinel.GetMasterAddrByName(ctx, s.MasterName).Result()
		if err == nil && net.JoinHostPort(addr[0], addr[1]) != s.replica.Addr {
			return errors.New("the replica has not been promoted")
		}
		return err
	}, nil))
	s.master.Kill()
}

func reports(info *redis.StringCmd, line string) error {
	if info.Err() == nil && !strings.Contains(info.Val(), line) {
		return fmt.Errorf("no %s in:\n%s", line, info.Val())
	}
	return info.Err()
}
