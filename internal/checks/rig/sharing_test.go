//go:build linux

package rig

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// onShopsRedis is a small Redis that evicts keys, and also holds the shop's sessions.
func onShopsRedis(f *fleet) {
	const sessions = 3000
	ctx, node := context.Background(), f.addRedis("--maxmemory", "32mb", "--maxmemory-policy", "volatile-lru")
	f.vars[redisVariable] = node.URL()
	pipe := node.client.Pipeline()
	for i := range sessions {
		pipe.Set(ctx, fmt.Sprint("session:", i), strings.Repeat("s", 1000), time.Hour)
	}
	_, err := pipe.Exec(ctx)
	require.NoError(f.t, err)
	f.lastChecks = append(f.lastChecks, func() { assert.Len(f.t, node.client.Keys(ctx, "session:*").Val(), sessions, "the shop's sessions") })
}

// backlogOutgrowsRedis needs onShopsRedis.
var backlogOutgrowsRedis = fault{"backlog outgrows the shop's Redis", func(f *fleet) {
	defer f.tally.admitDisorder()()
	heal := setFault(f.bothVendors(), sandbox.ServerError)
	f.await("Redis counts as full", patience, func() bool {
		f.send(f.workers[0], ingest, 1000, bulky)
		return f.workers[0].hasProblem("queue_full")
	})
	f.send(f.workers[0], ingest, 2000, bulky)
	heal()
	f.await("the backlog has drained", patience, func() bool { return !f.workers[0].hasProblem("queue_full") })
}}

// localBreakers lets a process that cannot reach a vendor open only its own breaker.
var localBreakers = map[string]string{"APP_CB_STORE_URL": "memory:"}

// workerCutOff leaves a worker without a route to the vendors until the end.
var workerCutOff = fault{"worker cut off from the vendors", func(f *fleet) {
	worker := f.workers[1]
	for _, name := range []string{"APP_META_URL", "APP_MATOMO_URL"} {
		address, err := url.Parse(f.vars[name])
		require.NoError(f.t, err)
		proxy := testserver.Proxy(f.t, address.Host)
		proxy.Cut()
		address.Host = proxy.Addr
		worker.vars[name] = address.String()
	}
	f.restart(worker, syscall.SIGTERM)
	f.pause(10 * time.Second)
}}
