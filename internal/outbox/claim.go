package outbox

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/postlude-dev/postlude/internal/storage/sqlerr"
)

// A claim keeps other relays off some rows. Its steps are read, rehearse and settle.
//
// On a server it is one transaction. On SQLite, where that would block the shop for as
// long as the queue takes, it is the [turn] and a short transaction for each step.
type claim struct {
	*table
	tx      *sql.Tx
	deleted int // rows that the rehearsal has deleted in tx
}

// A change is what must happen to a row whose tasks are in the queue.
type change struct {
	// rest is the row's new body. If it is empty, the row is deleted.
	rest string
}

func (c *claim) begin(ctx context.Context) (err error) {
	if c.tx == nil {
		c.tx, err = c.db.BeginTx(ctx, &sql.TxOptions{Isolation: c.isolation})
	}
	return err
}

func (c *claim) rollback() {
	if c.tx != nil {
		_ = c.tx.Rollback() // It only releases locks, as a lost connection does too.
		c.tx, c.deleted = nil, 0
	}
}

// read locks the rows, and returns their bodies. It leaves out those that are gone or
// that another has locked. The body of a row that is too large is not valid.
func (c *claim) read(ctx context.Context, entries []*entry) (map[int64]sql.Null[[]byte], error) {
	query := c.db.QueryContext
	var err error
	if c.turn != nil {
		err = c.turn.begin()
	} else if err = c.begin(ctx); err == nil {
		query = c.tx.QueryContext
	}
	if err != nil {
		return nil, err
	}
	rows, err := query(ctx, fmt.Sprintf(c.fill(selectBodies), maxBodyBytes+maxHeadBytes, c.idList(entries)))
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	bodies := make(map[int64]sql.Null[[]byte], len(entries))
	for rows.Next() {
		var id int64
		var body sql.Null[[]byte]
		if err := rows.Scan(&id, &body); err != nil {
			return nil, err
		}
		bodies[id] = body
	}
	return bodies, rows.Err()
}

// rehearse deletes the rows without committing, so that nothing is sent of a row that cannot be deleted.
func (c *claim) rehearse(ctx context.Context, entries []*entry) error {
	if len(entries) == 0 {
		return nil
	}
	if c.turn != nil {
		defer c.rollback()
	}
	if err := c.begin(ctx); err != nil {
		return err
	}
	if _, err := c.tx.ExecContext(ctx, "SAVEPOINT rehearsal"); err != nil {
		return err
	}
	c.deleted = len(entries)
	return c.delete(ctx, entries)
}

// settle commits the changes of these rows. Any that it deletes must have been rehearsed.
func (c *claim) settle(ctx context.Context, changed []*entry) error {
	if len(changed) == 0 {
		return nil
	}
	var done, rewritten []*entry
	for _, e := range changed {
		if e.unsettled.rest == "" {
			done = append(done, e)
		} else {
			rewritten = append(rewritten, e)
		}
	}
	err := c.begin(ctx)
	if err == nil && len(done) != c.deleted {
		err = c.redo(ctx, done)
	}
	for _, e := range rewritten {
		if err == nil {
			_, err = c.tx.ExecContext(ctx, fmt.Sprintf(c.fill(updateRow), e.id), e.unsettled.rest)
		}
	}
	if err == nil {
		err = c.tx.Commit()
	}
	if err != nil {
		return err
	}
	for _, e := range changed {
		e.size, e.deleted, e.unsettled = int64(len(e.unsettled.rest)), e.unsettled.rest == "", nil
	}
	return nil
}

// redo deletes only these of the rehearsed rows.
func (c *claim) redo(ctx context.Context, done []*entry) error {
	if c.deleted > 0 {
		if _, err := c.tx.ExecContext(ctx, "ROLLBACK TO SAVEPOINT rehearsal"); err != nil {
			return err
		}
	}
	return c.delete(ctx, done)
}

func (c *claim) delete(ctx context.Context, entries []*entry) error {
	if len(entries) == 0 {
		return nil
	}
	result, err := c.tx.ExecContext(ctx, fmt.Sprintf(c.fill(deleteRows), c.idList(entries)))
	if err != nil {
		return err
	}
	// SQLite locks no rows, so there the shop may have deleted one itself.
	if n, _ := result.RowsAffected(); n < int64(len(entries)) && c.turn == nil {
		return errors.New("a rule, policy or trigger of the table keeps its rows from being deleted")
	}
	return nil
}

// adapt reports whether it has changed the isolation level because of err. A binary log
// of statements needs REPEATABLE READ, where a claim also locks the gap of a row that is gone.
func (t *table) adapt(err error) bool {
	if t.isolation != sql.LevelReadCommitted || !sqlerr.NeedsRowLogging(err) {
		return false
	}
	t.isolation = sql.LevelRepeatableRead
	return true
}

func (t *table) idList(entries []*entry) string {
	ids := make([]string, len(entries))
	for i, e := range entries {
		ids[i] = strconv.FormatInt(e.id, 10)
	}
	return strings.Join(ids, dialects[t.Kind].betweenIDs)
}
