package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"runtime"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/outbox/rowhead"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// A row that is larger than these stays in the table.
const (
	maxBodyBytes = 1 << 20
	maxHeadBytes = 64 << 10
)

var (
	// ErrUnserved says that a row must wait for a relay that has its service.
	ErrUnserved = errors.New("this process has no service or vendor for the row")

	errTooLarge = errors.New("the row has over 1 MiB")
)

// Contents is a row as [Config.Defer] gets it.
type Contents struct {
	// Body is the JSON of events or tasks.
	Body []byte
	// Time is when the row was inserted.
	Time time.Time
	// Options are for each task, after its own.
	Options []runner.Option
	// Services are those that take tasks by name. They do not change during a round, so that
	// the new rows of a service that was just registered do not overtake its held ones.
	Services []string
	// Only, if not nil, names the vendors and services that still lack a part of the row.
	Only []string

	row Row
}

// ID returns the id for the row's ith event or task. It is the same if the row is relayed again.
func (c Contents) ID(i int) string { return c.row.name(i) }

// An offer is the part of one row in a batch of tasks.
type offer struct {
	head rowhead.Head
	body []byte
	// tasks has, for each task in the batch, how many of the row's tasks for its service precede it.
	tasks []int
	// left has the services that lack a task of the row, whatever else the batch stores.
	left map[string]bool
}

// newBatch returns a batch whose refused tasks are not lost, since their rows stay.
func newBatch(ctx context.Context) (context.Context, *reqctx.Batch) {
	ctx, tasks := reqctx.NewBatch(ctx)
	tasks.Resumable()
	return ctx, tasks
}

// offer adds to the batch all of a row's tasks that are not yet queued and whose services
// need not wait. After an error it has added none.
func (r *relay) offer(ctx context.Context, tasks *reqctx.Batch, row Row, at time.Time, services []string, waits func(string) bool) (*offer, error) {
	head, body, err := rowhead.Split(row.text())
	if err != nil {
		return nil, err
	} else if len(body) > maxBodyBytes {
		return nil, errTooLarge
	}
	if head.Trace != "" {
		ctx = reqctx.WithTraceParent(ctx, head.Trace)
	}
	first := tasks.Len()
	tasks.Backdate(at)
	err = r.deferSafely(ctx, Contents{
		Body: body, Time: at, Options: rowhead.OptionsOf[runner.Option](head),
		Services: services, Only: slices.Collect(maps.Keys(head.Left)), row: row,
	})
	if err != nil {
		tasks.Filter(first, func(string) bool { return false })
		return nil, err
	}
	o := &offer{head: head, body: body}
	o.choose(tasks, first, waits)
	return o, nil
}

// deferSafely turns a panic of the user's Check, OrderKey or Track into an error.
func (r *relay) deferSafely(ctx context.Context, c Contents) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case runtime.Error:
			err = fmt.Errorf("the service panicked on the row: %w", cause)
		default: // The value may quote the row.
			err = fmt.Errorf("the service panicked on the row, with a value of type %T", cause)
		}
	}()
	return r.Defer(ctx, c)
}

// choose keeps, of the batch's tasks from first on, those that can be queued now and have not been.
func (o *offer) choose(tasks *reqctx.Batch, first int, waits func(service string) bool) {
	o.left = map[string]bool{}
	seen := map[string]int{}
	tasks.Filter(first, func(service string) bool {
		n := seen[service]
		seen[service]++
		switch queued := o.head.Left[service]; {
		case o.head.Left != nil && (queued == nil || queued.Bit(n) == 1):
			return false
		case waits(service):
			o.left[service] = true
			return false
		}
		o.tasks = append(o.tasks, n)
		return true
	})
}

// conclude takes the results of the offer's tasks. It returns nil if the row is to stay as it is.
func (o *offer) conclude(results reqctx.Results) *change {
	for _, result := range results {
		if result.Err != nil {
			o.left[result.Service] = true
		}
	}
	if len(o.left) == 0 {
		return &change{}
	}
	left := map[string]*big.Int{}
	for service := range o.left {
		left[service] = cmp.Or(o.head.Left[service], new(big.Int))
	}
	progressed := false
	for i, result := range results {
		if queued := left[result.Service]; result.Err == nil && queued != nil {
			queued.SetBit(queued, o.tasks[i], 1)
		}
		progressed = progressed || result.Err == nil
	}
	if !progressed {
		return nil
	}
	o.head.Left = left
	return &change{rest: o.head.Join(o.body)}
}
