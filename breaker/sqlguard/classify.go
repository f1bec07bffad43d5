package sqlguard

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"regexp"
	"slices"

	"github.com/postlude-dev/postlude/breaker"
)

// classify marks the errors that say nothing bad about the database.
func classify(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, driver.ErrSkip), errors.Is(err, driver.ErrBadConn):
		// database/sql tries again, another way or on another connection, and
		// that attempt counts. A few stale pooled connections are no outage.
		return breaker.Mark(err, breaker.Neutral)
	case errors.Is(err, sql.ErrNoRows), isDataError(err):
		return breaker.Mark(err, breaker.Success)
	}
	return err
}

// Drivers' errors are recognised by their shape, since no driver is imported.
type (
	postgresError interface {
		error
		SQLState() string
	}
	sqliteError interface {
		error
		Code() int
	}
)

var (
	// SQLSTATE classes: data exception, integrity constraint, transaction rollback.
	dataClasses = []string{"22", "23", "40"}
	// SQLite's primary result codes: TOOBIG, CONSTRAINT, MISMATCH.
	dataCodes = []int{18, 19, 20}
	// MySQL files these under no class: a missing value, a wrong one, a failed CHECK.
	mysqlDataCodes = []string{"1364", "1366", "3819"}

	// These drivers' errors have fields but no methods.
	mysqlMessage       = regexp.MustCompile(`^Error (\d+) \((\w\w)\w{3}\):`)
	cgoSQLiteViolation = regexp.MustCompile(`^[A-Z ]+ constraint failed`)
)

func isDataError(err error) bool {
	if e, ok := errors.AsType[postgresError](err); ok {
		state := e.SQLState()
		return len(state) == 5 && slices.Contains(dataClasses, state[:2])
	}
	if e, ok := errors.AsType[sqliteError](err); ok {
		return slices.Contains(dataCodes, e.Code()&0xff)
	}
	if match := mysqlMessage.FindStringSubmatch(err.Error()); match != nil {
		return slices.Contains(dataClasses, match[2]) || slices.Contains(mysqlDataCodes, match[1])
	}
	return cgoSQLiteViolation.MatchString(err.Error())
}
