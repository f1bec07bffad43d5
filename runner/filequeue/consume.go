package filequeue

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

const (
	defaultPoll = 150 * time.Millisecond
	// The bundles of a killed process come back when their lease runs out.
	lease      = 20 * time.Second
	renewEvery = 5 * time.Second
	// stepTimeout bounds one transaction.
	stepTimeout = 6 * time.Second
	// lastTries is how often a consumer that stops tries to write its acknowledgements.
	lastTries = 3
)

// consumer drains one service. One goroutine runs it, so that each transaction
// acknowledges, renews and claims everything that is waiting.
type consumer struct {
	*queue
	name    string
	service string // as in the file
	holder  int64
	room    backend.Window
	leased  map[*claim]struct{}
	ended   []*claim // whose handlers have returned; not yet written
	renewed time.Time
}

type claim struct {
	backend.Bundle
	id     int64
	db     *database // an id means nothing in the file that replaces this one
	cancel context.CancelCauseFunc
	err    error
}

func (q *queue) Consume(ctx context.Context, service string, w backend.Window, handle backend.Handler) {
	c := &consumer{queue: q, name: service, service: q.prefix + service, holder: rand.Int64(), room: w, leased: map[*claim]struct{}{}}
	returned := make(chan *claim, w.Bundles)
	arrived, stop := make(chan struct{}, 1), ctx.Done()
	defer q.arrivals.Subscribe(service, arrived)()
	defer q.problems.Clear(problem.CannotRead, service)
	poll := time.NewTicker(min(q.poll, renewEvery))
	defer poll.Stop()
	for tries := lastTries; ; {
		claims, err := c.step(ctx)
		c.report(err)
		for _, cl := range claims {
			var leased context.Context
			leased, cl.cancel = context.WithCancelCause(ctx)
			c.leased[cl] = struct{}{}
			c.room.Bundles--
			c.room.Bytes -= bundle.MemSize(cl.Data)
			go func() {
				cl.err = handle(leased, &cl.Bundle)
				returned <- cl
			}()
		}
		if ctx.Err() != nil && len(c.leased) == 0 {
			if tries--; len(c.ended) == 0 || tries == 0 {
				return
			}
		}
		select {
		case cl := <-returned:
			c.end(cl)
		case <-arrived:
		case <-poll.C:
		case <-stop:
			stop = nil
		}
		for len(returned) > 0 {
			c.end(<-returned)
		}
	}
}

// report shows why the consumer cannot read. The runner reports a file that is not open.
func (c *consumer) report(err error) {
	if err == nil || errors.Is(err, backend.ErrNotOpen) {
		c.problems.Clear(problem.CannotRead, c.name)
		return
	}
	c.problems.Report(problem.Problem{
		Code: problem.CannotRead, Service: c.name, NeedsAction: true,
		Message: fmt.Sprintf("cannot take tasks from %s: %v", c.file.path, err),
		Fix:     "Make sure that the disk has free space and that the file can be written.",
	})
}

func (c *consumer) end(cl *claim) {
	cl.cancel(nil)
	delete(c.leased, cl)
	c.room.Bundles++
	c.room.Bytes += bundle.MemSize(cl.Data)
	c.ended = append(c.ended, cl)
}

// step acknowledges finished bundles, renews leases and, until running ends, claims more.
func (c *consumer) step(running context.Context) (claims []*claim, err error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(running), stepTimeout)
	defer cancel()
	now := time.Now().Round(0) // Leases go by the wall clock, which a suspend does not stop.
	for cl := range c.leased {
		if cl.db != c.file.current.Load() { // The file that replaced it offers the bundle again.
			cl.cancel(backend.ErrTakenBack)
		}
	}
	renew := len(c.leased) > 0 && now.Sub(c.renewed) >= renewEvery
	take := running.Err() == nil && c.room.Bundles > 0 && c.room.Bytes > 0
	if len(c.ended) == 0 && !renew {
		// An idle queue is only read, so it takes no lock and no sync.
		if take {
			err = c.file.read(ctx, func(db querier) error {
				return db.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM bundles WHERE service = ? AND due <= ?)`, c.service, now.UnixMilli()).Scan(&take)
			})
		}
		if err != nil || !take {
			return nil, err
		}
	}

	err = c.file.remove(ctx, func(ctx context.Context, tx *sql.Tx) error {
		db := c.file.current.Load()
		err := c.acknowledge(ctx, tx, db, now)
		if err == nil && renew {
			err = c.renew(ctx, tx, db, now)
		}
		if err == nil && take {
			claims, err = c.claim(ctx, tx, db, now)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if renew || len(c.leased) == 0 {
		c.renewed = now
	}
	c.ended = nil
	return claims, nil
}

func (c *consumer) acknowledge(ctx context.Context, tx *sql.Tx, db *database, now time.Time) error {
	const release = `UPDATE bundles SET holder = NULL, due = ? WHERE id = ? AND holder = ?`
	for _, cl := range c.ended {
		var err error
		switch {
		case cl.db != db:
		case cl.err == nil:
			_, err = tx.ExecContext(ctx, `DELETE FROM bundles WHERE id = ?`, cl.id)
		case errors.Is(cl.err, backend.ErrLater):
			_, err = tx.ExecContext(ctx, release, now.Add(backend.LaterDelay).UnixMilli(), cl.id, c.holder)
		default:
			_, err = tx.ExecContext(ctx, release, cl.Oldest.UnixMilli(), cl.id, c.holder)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// renew extends the leases, and ends the handlers of bundles that another
// consumer took while this process was suspended.
func (c *consumer) renew(ctx context.Context, tx *sql.Tx, db *database, now time.Time) error {
	ours := map[int64]bool{}
	err := rowsOf(tx.QueryContext(ctx, `UPDATE bundles SET due = ? WHERE holder = ? RETURNING id`, now.Add(lease).UnixMilli(), c.holder))(
		func(row *sql.Rows) error {
			var id int64
			err := row.Scan(&id)
			ours[id] = true
			return err
		})
	if err != nil {
		return err
	}
	for cl := range c.leased {
		if cl.db == db && !ours[cl.id] {
			cl.cancel(backend.ErrTakenBack)
		}
	}
	return nil
}

func (c *consumer) claim(ctx context.Context, tx *sql.Tx, db *database, now time.Time) (claims []*claim, _ error) {
	room := c.room.Bytes
	err := rowsOf(tx.QueryContext(ctx, `SELECT id, tasks, bytes, oldest FROM bundles WHERE service = ? AND due <= ? ORDER BY due, id LIMIT ?`,
		c.service, now.UnixMilli(), c.room.Bundles))(
		func(row *sql.Rows) error {
			if room <= 0 {
				return errEnough
			}
			cl := &claim{Bundle: backend.Bundle{Service: c.name}, db: db}
			var size int
			var oldest int64
			err := row.Scan(&cl.id, &cl.Tasks, &size, &oldest)
			cl.Oldest = time.UnixMilli(oldest)
			claims, room = append(claims, cl), room-size
			return err
		})
	if err != nil && !errors.Is(err, errEnough) {
		return nil, err
	}
	room = c.room.Bytes
	for i, cl := range claims {
		if room <= 0 { // Only the data tells how large a bundle is once decompressed.
			return claims[:i], nil
		}
		err := tx.QueryRowContext(ctx,
			`UPDATE bundles SET holder = ?1, due = ?2 WHERE id = ?3 RETURNING (SELECT data FROM payloads WHERE id = ?3)`,
			c.holder, now.Add(lease).UnixMilli(), cl.id).Scan(&cl.Data)
		if err != nil {
			return nil, err
		}
		room -= bundle.MemSize(cl.Data)
	}
	return claims, nil
}

var errEnough = errors.New("the window is full")
