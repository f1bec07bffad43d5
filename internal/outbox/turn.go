package outbox

import (
	"database/sql"
	"errors"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

// A turn lets one relay at a time work on a SQLite outbox. It is the write lock of an
// empty database beside the shop's, so that the shop never waits for the queue.
// end and close accept a nil turn.
type turn struct {
	db   *sql.DB
	held *sql.Tx
}

var errNotOurTurn = errors.New("another relay keeps its turn at the SQLite file")

func newTurn(at Place) (*turn, error) {
	path := sqlitefile.Path(at.Source) + "-postlude-lock"
	if at.name() != defaultTable {
		path += "-" + at.name()
	}
	db, err := sql.Open("sqlite", sqlitefile.URI(path, "_txlock=immediate&_busy_timeout=100"))
	return &turn{db: db}, err
}

// begin does nothing if the turn is already ours.
func (t *turn) begin() (err error) {
	if t.held == nil {
		t.held, err = t.db.Begin()
	}
	if sqlitefile.Busy(err) {
		return errNotOurTurn
	}
	return err
}

func (t *turn) end() {
	if t != nil && t.held != nil {
		_ = t.held.Rollback() // It has written nothing.
		t.held = nil
	}
}

func (t *turn) close() error {
	if t == nil {
		return nil
	}
	t.end()
	return t.db.Close()
}
