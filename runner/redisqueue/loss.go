package redisqueue

import (
	"context"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
)

// lossShownFor is how long the status shows that Redis lost tasks.
const lossShownFor = time.Hour

// census is what Redis held of a service at one moment. A Redis that is emptied keeps no
// record of what it lost, so each process remembers the last census.
type census struct {
	// born is when the service's totals were created, in Unix microseconds. It is zero if Redis refused the write.
	born  int64
	tasks int64
}

// census(totals, ...) returns the fields of a census, followed by its other arguments.
const censusFunction = `
local function census(totals, ...)
	local born, queued, logged = unpack(redis.call("HMGET", totals, "born", "tasks", "log-tasks"))
	if not born then
		local time = redis.call("TIME")
		born = string.format("%d", time[1] * 1000000 + time[2])
		if type(redis.pcall("HSET", totals, "born", born)) == "table" then born = 0 end
	end
	return {tonumber(born), (queued or 0) + (logged or 0), ...}
end`

// noteCensus reads the census at the start of a script's reply, and returns the rest.
// It reports a loss if the totals that held tasks at the last census are gone.
func (q *queue) noteCensus(ctx context.Context, service string, reply []int64) (rest []int64) {
	u, now := q.use(service), census{reply[0], reply[1]}
	if now.born == 0 {
		return reply[2:]
	}
	if last := u.census.Swap(&now); last.born != 0 && last.born != now.born {
		u.listed.Store(0)
		if last.tasks > 0 {
			q.showLoss(ctx, service, int(last.tasks),
				fmt.Sprintf("Redis has lost the service's data, with the %d tasks that were last seen in it; the counts start anew", last.tasks),
				"Turn appendonly on, set maxmemory-policy to noeviction, and find out what empties Redis.")
		}
	}
	return reply[2:]
}

// reportLoss shows that the bundles of so many tasks have vanished.
func (q *queue) reportLoss(ctx context.Context, service string, tasks int) {
	if tasks > 0 {
		q.showLoss(ctx, service, tasks, `Redis evicted or lost queued tasks; they are counted as dropped, with the reason "lost"`,
			"Set maxmemory-policy to noeviction, and find out what else deletes keys.")
	}
}

func (q *queue) showLoss(ctx context.Context, service string, tasks int, message, fix string) {
	q.log.ErrorContext(ctx, "Redis lost queued tasks", "service", service, "tasks", tasks)
	q.problems.ReportFor(problem.Problem{Code: problem.TasksLost, Service: service, NeedsAction: true, Message: message, Fix: fix}, lossShownFor)
}
