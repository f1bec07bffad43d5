package sqlguard

import (
	"context"
	"database/sql/driver"
	"errors"
)

// conn implements every optional interface of a connection. If the driver's
// connection lacks one, conn does what database/sql would do without it. Only one
// goroutine at a time uses a connection.
type conn struct {
	base  driver.Conn
	guard *guard
	paced bool // the limiter has already admitted the statement that is prepared next
}

// Unwrap returns the driver's own connection.
func (c *conn) Unwrap() driver.Conn { return c.base }

func (c *conn) Close() error { return c.base.Close() }

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	execer, ok := c.base.(driver.ExecerContext)
	if !ok {
		return nil, driver.ErrSkip
	}
	result, err := run(ctx, c.guard, statement, func() (driver.Result, error) { return execer.ExecContext(ctx, query, args) })
	c.paced = errors.Is(err, driver.ErrSkip)
	return result, err
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	queryer, ok := c.base.(driver.QueryerContext)
	if !ok {
		return nil, driver.ErrSkip
	}
	rows, err := run(ctx, c.guard, statement, func() (driver.Rows, error) { return queryer.QueryContext(ctx, query, args) })
	c.paced = errors.Is(err, driver.ErrSkip)
	return rows, err
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	r := statement
	if c.paced {
		r, c.paced = retried, false
	}
	base, err := run(ctx, c.guard, setUp, func() (driver.Stmt, error) {
		if preparer, ok := c.base.(driver.ConnPrepareContext); ok {
			return preparer.PrepareContext(ctx, query)
		}
		return c.base.Prepare(query)
	})
	if err != nil {
		return nil, err
	}
	return &stmt{Stmt: base, conn: c, role: r}, nil
}

func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	beginner, ok := c.base.(driver.ConnBeginTx)
	if !ok && opts != (driver.TxOptions{}) {
		return nil, errors.New("sqlguard: the driver does not support transaction options")
	}
	return run(ctx, c.guard, setUp, func() (driver.Tx, error) {
		if ok {
			return beginner.BeginTx(ctx, opts)
		}
		return c.base.Begin() //nolint:staticcheck // an old driver has no other method
	})
}

func (c *conn) Ping(ctx context.Context) error {
	pinger, ok := c.base.(driver.Pinger)
	if !ok {
		return nil
	}
	_, err := run(ctx, c.guard, statement, func() (struct{}, error) { return struct{}{}, pinger.Ping(ctx) })
	return err
}

func (c *conn) ResetSession(ctx context.Context) error {
	if resetter, ok := c.base.(driver.SessionResetter); ok {
		return resetter.ResetSession(ctx)
	}
	return nil
}

func (c *conn) IsValid() bool {
	validator, ok := c.base.(driver.Validator)
	return !ok || validator.IsValid()
}

func (c *conn) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := c.base.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return driver.ErrSkip
}

type stmt struct {
	driver.Stmt
	conn *conn
	role role
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	if execer, ok := s.Stmt.(driver.StmtExecContext); ok {
		return run(ctx, s.conn.guard, s.role, func() (driver.Result, error) { return execer.ExecContext(ctx, args) })
	}
	return runPositional(ctx, s, args, s.Exec) // an old driver has no other method
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	if queryer, ok := s.Stmt.(driver.StmtQueryContext); ok {
		return run(ctx, s.conn.guard, s.role, func() (driver.Rows, error) { return queryer.QueryContext(ctx, args) })
	}
	return runPositional(ctx, s, args, s.Query) // an old driver has no other method
}

func (s *stmt) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := s.Stmt.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return s.conn.CheckNamedValue(value)
}

func runPositional[T any](ctx context.Context, s *stmt, args []driver.NamedValue, op func([]driver.Value) (T, error)) (T, error) {
	values := make([]driver.Value, len(args))
	for i, arg := range args {
		if arg.Name != "" {
			var zero T
			return zero, errors.New("sqlguard: the driver does not support named parameters")
		}
		values[i] = arg.Value
	}
	return run(ctx, s.conn.guard, s.role, func() (T, error) { return op(values) })
}
