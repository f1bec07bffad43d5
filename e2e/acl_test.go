package e2e

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
)

func TestTheDocumentedACLIsEnoughOnACluster(t *testing.T) {
	page, err := os.ReadFile("../docs/storage.md")
	require.NoError(t, err)
	var command []any
	for word := range strings.FieldsSeq(regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindString(string(page))) {
		command = append(command, word)
	}
	addrs := testserver.RedisCluster(t)
	var nodes []*redis.Client
	for _, addr := range addrs {
		node := redis.NewClient(&redis.Options{Addr: addr})
		t.Cleanup(func() { node.Close() })
		require.NoError(t, node.Do(t.Context(), command...).Err())
		nodes = append(nodes, node)
	}
	box, vars := deployment(t)
	vars["APP_DEFERRED_TASK_REDIS_URL"] = "redis+cluster://postlude:PASSWORD@" + strings.Join(addrs, ",")

	app, stop := open(t, vars)
	require.NoError(t, app.Track(t.Context(), view("e1"), runner.Durable()))
	await(t, "the event arrives", func() bool { return box.Meta.Events.Total() == 1 && box.Matomo.Entries.Total() == 1 })
	require.NoError(t, app.Track(t.Context(), view("e2"), runner.Durable(), runner.After(patience)))
	status, err := app.Runner.Status(t.Context())
	require.NoError(t, err)
	assert.Empty(t, status.Problems)
	purged, err := app.Runner.PurgeQueue(t.Context(), "meta")
	require.NoError(t, err)
	assert.Equal(t, 1, purged)
	stop()
	for _, node := range nodes {
		assert.Empty(t, node.ACLLog(t.Context(), 100).Val(), "refused commands")
	}
}
