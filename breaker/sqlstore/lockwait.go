package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"time"
)

// MySQL's driver abandons a statement by closing the connection. The server does
// not notice while the statement waits for a lock, by default for 50 s, so
// abandoned writes would use up its connections.

const (
	shortenLockWait = `SET @postlude_row_wait = @@SESSION.innodb_lock_wait_timeout, @postlude_table_wait = @@SESSION.lock_wait_timeout,
		SESSION innodb_lock_wait_timeout = 1, SESSION lock_wait_timeout = 1`
	restoreLockWait = `SET SESSION innodb_lock_wait_timeout = @postlude_row_wait, SESSION lock_wait_timeout = @postlude_table_wait`

	// lockWaitGrace is how long a write outlives its context. It is longer than the
	// lock wait, which the server checks about once a second.
	lockWaitGrace = 3 * time.Second
)

// execWithShortLockWait runs a MySQL statement that waits a second at most for a
// lock. It keeps the connection until the server has answered, so that the
// pool's limit also bounds the sessions on the server.
func (s *Store) execWithShortLockWait(ctx context.Context, statement string, args ...any) (sql.Result, error) {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	graceful, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lockWaitGrace, cancel) })()

	if _, err := conn.ExecContext(ctx, shortenLockWait); err != nil {
		return nil, err
	}
	result, err := conn.ExecContext(graceful, statement, args...)
	if _, err := conn.ExecContext(graceful, restoreLockWait); err != nil {
		// The pool may be the application's own, which must not get this session.
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	return result, err
}
