package redisqueue

import (
	"context"
	"log/slog"
	"net/url"
	"testing"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
)

var asynqQueue = "postlude:" + url.QueryEscape(queuetest.Service)

func quiet(client redis.UniversalClient) *queue {
	return New(client, Config{Logger: slog.New(slog.DiscardHandler)}).(*queue)
}

// problems does the queue's upkeep, and returns the code and message of each problem.
func problems(t *testing.T, q *queue) (text string) {
	t.Helper()
	require.NoError(t, q.Maintain(t.Context()))
	for _, p := range q.Problems() {
		text += p.Code + ": " + p.Message
	}
	return text
}

func purge(t *testing.T, q *queue) int {
	t.Helper()
	return 3 * len(queuetest.Purge(t, q))
}

func TestARedisThatComesBackEmptyIsReported(t *testing.T) {
	t.Parallel()
	for name, ordered := range map[string]bool{"queue": false, "log": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			client := testserver.Redis(t).Client()
			web, worker, b := quiet(client), quiet(client), queuetest.Bundle(1)
			b.Ordered = ordered
			queuetest.Put(t, web, b, b)
			queuetest.Account(t, worker)
			require.Empty(t, problems(t, worker))

			require.NoError(t, client.FlushAll(t.Context()).Err())
			queuetest.Put(t, web, b)
			for _, q := range []*queue{web, worker} {
				assert.Regexp(t, "^tasks_lost: .* 6 ", problems(t, q))
			}
			assert.Equal(t, int64(3), queuetest.Account(t, worker).Tasks, "what is queued afterwards shows")
		})
	}
}

func TestEmptyingARedisWithNoBacklogIsNoLoss(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := quiet(client)
	queuetest.Put(t, q, queuetest.Bundle(1))
	purge(t, q)
	require.Empty(t, problems(t, q))
	require.NoError(t, client.FlushAll(t.Context()).Err())
	queuetest.Put(t, q, queuetest.Bundle(2))
	assert.Empty(t, problems(t, q))
}

func TestAQueueThatAsynqDoesNotListIsPurged(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q, ordered := quiet(client), queuetest.Bundle(1)
	ordered.Ordered = true
	queuetest.Put(t, q, ordered)
	assert.Equal(t, 3, purge(t, q), "an ordered service has never used asynq")

	queuetest.Put(t, q, queuetest.Bundle(2))
	require.NoError(t, client.FlushAll(t.Context()).Err())
	queuetest.Put(t, q, queuetest.Bundle(3), queuetest.Bundle(4))
	assert.Equal(t, 6, purge(t, q), "asynq lists a queue only at a client's first write")
}

func TestArchivedTasksAreAProblemUntilTheyAreRunOrPurged(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q, inspector := quiet(client), asynq.NewInspectorFromRedisClient(client)
	do := func(op func(string) (int, error), want int) {
		n, err := op(asynqQueue)
		require.NoError(t, err)
		require.Equal(t, want, n)
	}
	queuetest.Put(t, q, queuetest.Bundle(1), queuetest.Bundle(2))
	do(inspector.ArchiveAllPendingTasks, 2)
	// asynq trims a long archive, and leaves the bundles behind.
	require.NoError(t, client.ZPopMin(t.Context(), q.keys(queuetest.Service).asynq("archived")).Err())
	assert.Regexp(t, "^cannot_read: .* 2 archived", problems(t, q))
	do(inspector.RunAllArchivedTasks, 2)
	assert.Empty(t, problems(t, q))

	do(inspector.ArchiveAllPendingTasks, 2)
	assert.Equal(t, 6, purge(t, q))
	assert.Empty(t, problems(t, q))
}

// endsAfter ends a context once asynq has stored so many bundles.
type endsAfter struct {
	redis.UniversalClient
	bundles int
	end     context.CancelFunc
}

func (c *endsAfter) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	cmd := c.UniversalClient.EvalSha(ctx, sha, keys, args...)
	if len(keys) == 2 && cmd.Err() == nil {
		if c.bundles--; c.bundles == 0 {
			c.end()
		}
	}
	return cmd
}

func TestTheBundlesOfAnInterruptedWriteAreIndexed(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	worker, later := quiet(client), queuetest.Bundle(9)
	later.Due, later.Oldest = time.Now().Add(time.Hour), time.Now().Add(time.Hour)
	queuetest.Put(t, worker, later, queuetest.Bundle(9)) // Redis learns asynq's scripts.
	require.Equal(t, 6, purge(t, worker))

	ctx, end := context.WithCancel(t.Context())
	defer end()
	rest, err := quiet(&endsAfter{client, 3, end}).Put(ctx, []*backend.Bundle{queuetest.Bundle(1), queuetest.Bundle(2), later, queuetest.Bundle(4)})
	require.Error(t, err)
	require.Len(t, rest, 1)
	offers, _ := queuetest.Consume(t, worker, backend.Window{Bundles: 1, Bytes: 1 << 20})
	queuetest.Next(t, offers)
	for range auditPage { // These push the unindexed bundles beyond the first page.
		queuetest.Put(t, worker, queuetest.Bundle(5))
	}

	require.Empty(t, problems(t, worker))
	a := queuetest.Account(t, worker)
	assert.Equal(t, []int64{3 + 3*auditPage, 3}, []int64{a.Tasks, a.Scheduled}, "the leased bundle may be about to end")
	require.Empty(t, problems(t, worker))
	a = queuetest.Account(t, worker)
	assert.Equal(t, int64(6+3*auditPage), a.Tasks)
	assert.Equal(t, queuetest.Bundle(1).Oldest, a.Oldest)
}

func TestUnderAnUnknownAsynqTheAuditDeletesNoBundle(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := quiet(client)
	q.scripts = nil
	queuetest.Put(t, q, queuetest.Bundle(1))
	k := q.keys(queuetest.Service)
	ids := client.LRange(t.Context(), k.asynq("pending"), 0, -1).Val()
	require.NoError(t, client.HSet(t.Context(), k.task(ids[0]), "body", "the message, in another field").Err())
	require.NoError(t, client.HDel(t.Context(), k.task(ids[0]), "msg").Err())

	assert.Regexp(t, "^asynq_unknown", problems(t, q))
	assert.Equal(t, ids, client.LRange(t.Context(), k.asynq("pending"), 0, -1).Val())
	assert.True(t, client.HExists(t.Context(), k.task(ids[0]), "body").Val())
	assert.Equal(t, int64(3), queuetest.Account(t, q).Tasks)
}

func TestTheUpkeepOfAnEmptyQueueIsOneCommand(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := quiet(client)
	queuetest.Put(t, q, queuetest.Bundle(1))
	purge(t, q)
	require.Empty(t, problems(t, q))

	commands := func() int64 {
		return atoi(info(client.Info(t.Context(), "stats").Val()).field("total_commands_processed"))
	}
	before := commands()
	require.Empty(t, problems(t, q))
	assert.Equal(t, int64(1), commands()-before-1, "besides the first INFO")
}

func TestTheOnlyBundleOfAnInterruptedWriteIsIndexed(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	worker := quiet(client)
	queuetest.Put(t, worker, queuetest.Bundle(9)) // Redis learns asynq's scripts.
	purge(t, worker)
	require.Empty(t, problems(t, worker))

	ctx, end := context.WithCancel(t.Context())
	defer end()
	_, err := quiet(&endsAfter{client, 1, end}).Put(ctx, []*backend.Bundle{queuetest.Bundle(1)})
	require.NoError(t, err)
	require.Zero(t, queuetest.Account(t, worker).Tasks)
	require.Empty(t, problems(t, worker))
	assert.Equal(t, int64(3), queuetest.Account(t, worker).Tasks)
}
