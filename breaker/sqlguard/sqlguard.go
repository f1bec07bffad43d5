// Package sqlguard puts a circuit breaker around a database/sql connector.
//
// Statements and pings count, as their first answer arrives. Connecting,
// preparing and beginning are refused while the breaker is open and count when
// they fail, but their success proves nothing: a database that accepts
// connections and hangs on every query still opens the breaker. Commit and
// rollback are never refused.
//
// An error is a failure only if it says that the database is unwell: connecting
// fails, the connection breaks, a statement times out, or the server reports a
// shutdown, corruption, or a lack of disk, memory or connections. So neither a
// visitor's bad input nor a bug in one query opens the breaker.
// [breaker.Settings.Classify] can decide otherwise.
package sqlguard

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"

	"github.com/postlude-dev/postlude/breaker"
)

// Limiter paces statements. A *rate.Limiter of golang.org/x/time/rate is one.
type Limiter interface {
	// Wait blocks until a statement may run, or says why it may not.
	Wait(ctx context.Context) error
}

// Config configures the connector that [New] returns.
type Config struct {
	// Limiter, if set, is asked after the breaker, so a refused statement spends
	// no token. Its wait and its errors do not count against the database.
	Limiter Limiter
}

// New returns base behind b, for sql.OpenDB. A refused operation fails with a
// [*breaker.OpenError]; the driver's own errors are returned unchanged.
//
// The connection that sql.Conn.Raw gives has a method Unwrap() driver.Conn,
// which returns the driver's own.
func New(b *breaker.Breaker, base driver.Connector, config Config) driver.Connector {
	return &connector{base: base, guard: &guard{breaker: b, limiter: config.Limiter}}
}

// DSN returns a connector for a driver that offers none. The driver of an
// existing sql.DB is its Driver().
func DSN(d driver.Driver, dsn string) (driver.Connector, error) {
	if d, ok := d.(driver.DriverContext); ok {
		return d.OpenConnector(dsn)
	}
	return dsnConnector{driver: d, dsn: dsn}, nil
}

type dsnConnector struct {
	driver driver.Driver
	dsn    string
}

func (c dsnConnector) Connect(context.Context) (driver.Conn, error) { return c.driver.Open(c.dsn) }
func (c dsnConnector) Driver() driver.Driver                        { return c.driver }

type connector struct {
	base  driver.Connector
	guard *guard
}

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	base, err := run(ctx, c.guard, connect, func() (driver.Conn, error) { return c.base.Connect(ctx) })
	if err != nil {
		return nil, err
	}
	return &conn{base: base, guard: c.guard}, nil
}

func (c *connector) Driver() driver.Driver { return c.base.Driver() }

func (c *connector) Close() error {
	if closer, ok := c.base.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

type guard struct {
	breaker *breaker.Breaker
	limiter Limiter
}

// A role says how an operation is paced and counted.
type role int

const (
	connect   role = iota // not paced, and each of its errors is a failure
	setUp                 // not paced, and its success does not count
	statement             // paced and counted
	retried               // counted, and paced already: the driver skipped it and had it prepared
)

var errPanic = breaker.Mark(errors.New("sqlguard: the driver panicked"), breaker.Failure)

// run calls op behind the breaker and the limiter.
func run[T any](ctx context.Context, g *guard, r role, op func() (T, error)) (value T, err error) {
	if err := ctx.Err(); err != nil {
		return value, err
	}
	permit, err := g.breaker.Allow(ctx)
	if err != nil {
		return value, err
	}
	result := errPanic
	defer func() { permit.Done(result) }()

	if g.limiter != nil && r == statement {
		if err := g.limiter.Wait(ctx); err != nil {
			result = breaker.Mark(fmt.Errorf("sqlguard: rate limit: %w", err), breaker.Neutral)
			return value, result
		}
		permit = permit.Restart()
	}
	value, err = op()
	result = classify(r, err)
	return value, err
}
