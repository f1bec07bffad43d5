// Package sqlerr tells kinds of database errors apart. It imports no driver, and
// recognises the errors of the common ones by their methods or their text.
package sqlerr

import (
	"context"
	"errors"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A kind lists the errors of each database that mean the same.
type kind struct {
	postgres []string // SQLSTATE codes, or classes of them
	mysql    []int
	sqlite   []string // how the messages start, which is the same in every driver
}

var (
	unwell = kind{
		postgres: []string{
			"08000", "08001", "08003", "08004", "08006", "08007", // connection; a bad parameter can cause 08P01
			"53",             // disk, memory or connections used up
			"57",             // statement timeout, shutdown, start-up
			"58",             // I/O error
			"XX001", "XX002", // corruption; extensions raise XX000 for bad input
		},
		mysql: []int{
			1040, 1135, 1203, 1226, // too many connections or threads
			1021, 1037, 1041, 1114, // disk or memory full
			1030, 1034, 1194, 1195, // storage engine error, corruption
			1047, 1053, 1152, 1927, // not ready, shutdown, connection killed
			1158, 1159, 1160, 1161, // network
			1317, 1969, 3024, // statement killed or timed out
		},
		sqlite: []string{
			"database is locked", "out of memory", "disk I/O error", "database or disk is full",
			"database disk image is malformed", "file is not a database", "unable to open database file", "locking protocol",
		},
	}
	missingTable = kind{postgres: []string{"42P01"}, mysql: []int{1146}, sqlite: []string{"no such table"}}
	// These say that a table's columns are not the expected ones, or that the user may not use it.
	wrongTable = kind{
		postgres: []string{"42703", "42804", "42883", "42501", "23502"},
		mysql:    []int{1054, 1142, 1143, 1364},
		sqlite:   []string{"no such column", "table "}, // "table t has no column named c"
	}
)

// Unwell reports whether err says that the database is unreachable, out of a
// resource, damaged or too slow. A fault of the statement or its data does not.
func Unwell(err error) bool {
	if FromServer(err) {
		return unwell.has(err)
	}
	_, network := errors.AsType[net.Error](err)
	return network || unwell.has(err) || slices.Contains(lostConnection, err.Error()) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// lostConnection holds what the MySQL driver and pgx say in place of a network error.
var lostConnection = []string{"invalid connection", "conn closed"}

// MissingTable reports whether err says that a table does not exist.
func MissingTable(err error) bool { return missingTable.has(err) }

// BadTable reports whether err says that a table is missing, has other columns
// than the statement expects, or is closed to the user.
func BadTable(err error) bool { return missingTable.has(err) || wrongTable.has(err) }

// NeedsRowLogging reports whether MySQL refuses READ COMMITTED because binlog_format is STATEMENT.
func NeedsRowLogging(err error) bool { return kind{mysql: []int{1665}}.has(err) }

// FromServer reports whether err is known to be an answer of the database, and
// not an error of the driver or the network.
func FromServer(err error) bool {
	_, postgres := errors.AsType[postgresError](err)
	_, sqlite := errors.AsType[sqliteError](err)
	return postgres || sqlite || mysqlMessage.MatchString(innermost(err))
}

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

// The MySQL driver's error has fields but no methods.
var mysqlMessage = regexp.MustCompile(`^Error (\d+)( \(\w{5}\))?:`)

func (k kind) has(err error) bool {
	if e, ok := errors.AsType[postgresError](err); ok {
		return startsWithAny(e.SQLState(), k.postgres)
	}
	message := innermost(err)
	if match := mysqlMessage.FindStringSubmatch(message); match != nil {
		number, _ := strconv.Atoi(match[1])
		return slices.Contains(k.mysql, number)
	}
	message = strings.TrimPrefix(message, "sqlite3: ") // ncruces/go-sqlite3
	return startsWithAny(strings.TrimPrefix(message, "SQL logic error: "), k.sqlite)
}

// innermost returns the driver's own message.
func innermost(err error) string {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}

func startsWithAny(s string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}
