package outbox

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/internal/storage/sqlconn"
	"github.com/postlude-dev/postlude/internal/storage/sqlerr"
	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// A table is an open outbox, for one goroutine.
type table struct {
	Place
	db        *sql.DB
	fill      func(template string) string
	isolation sql.IsolationLevel
	turn      *turn // nil unless it is in SQLite
}

func openTable(at Place) (t *table, err error) {
	t = &table{Place: at, fill: at.filler()}
	if at.Kind == storeurl.SQLite {
		t.db = sqlitefile.OpenNamed(at.Source)
		t.turn, err = newTurn(at)
		return t, err
	}
	t.isolation = sql.LevelReadCommitted // A stricter level may lock the gap in which the shop inserts.
	t.db, err = sqlconn.Open(at.Store)
	return t, err
}

func (t *table) close() error { return errors.Join(t.turn.close(), t.db.Close()) }

func (t *table) exec(ctx context.Context, template string, args ...any) error {
	_, err := t.db.ExecContext(ctx, t.fill(template), args...)
	return err
}

// ensure creates the table only if it is missing, because the user may lack that right.
func (t *table) ensure(ctx context.Context) error {
	err := t.exec(ctx, selectNothing)
	if err == nil || !sqlerr.MissingTable(err) {
		return err
	}
	// Creating can fail because another process has just done it.
	if err = t.exec(ctx, dialects[t.Kind].schema); err != nil && t.exec(ctx, selectNothing) != nil {
		return fmt.Errorf("create the table %s: %w", t.name(), err)
	}
	return nil
}

// A sharedError says that the table belongs to another namespace.
type sharedError struct{ table, owner, ours string }

func (e *sharedError) Error() string {
	return fmt.Sprintf("the table %s belongs to the namespace %q, whose relays send all its rows, and not to %q", e.table, e.owner, e.ours)
}

// checkOwner reports whether the table is known to belong to our namespace. If it belongs
// to another, the error is a [*sharedError]. The user may lack the right to know.
func (t *table) checkOwner(ctx context.Context) (ours bool, _ error) {
	var owner string
	switch err := t.db.QueryRowContext(ctx, t.fill(selectOwner)).Scan(&owner); {
	case errors.Is(err, sql.ErrNoRows), err != nil && sqlerr.BadTable(err):
		return false, nil
	case err != nil:
		return false, err
	case owner != t.Namespace:
		return false, &sharedError{t.name(), owner, t.Namespace}
	}
	return true, nil
}

// own is checkOwner, but first gives a table that has no owner to our namespace.
func (t *table) own(ctx context.Context) (ours bool, _ error) {
	if ours, err := t.checkOwner(ctx); ours || err != nil {
		return ours, err
	}
	// These fail for lack of a right, or if another process was first.
	_ = t.exec(ctx, ownerSchema)
	_ = t.exec(ctx, insertOwner, t.Namespace)
	return t.checkOwner(ctx)
}

// list returns up to limit committed rows that follow an id.
func (t *table) list(ctx context.Context, after int64, limit int) (entries []*entry, _ error) {
	rows, err := t.db.QueryContext(ctx, fmt.Sprintf(t.fill(selectEntries), after, limit))
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		e := new(entry)
		if err := rows.Scan(&e.id, &e.created, &e.size); err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, rows.Err()
}

// summarize returns the summary of the rows up to an id, and the database's time.
func (t *table) summarize(ctx context.Context, upTo int64) (s summary, now int64, err error) {
	err = t.db.QueryRowContext(ctx, fmt.Sprintf(t.fill(selectSummary), upTo)).Scan(&now, &s.rows, &s.sumOfIDs)
	return s, now, err
}
