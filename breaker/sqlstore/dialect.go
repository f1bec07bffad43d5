package sqlstore

import (
	"strconv"
	"strings"
)

// Dialect names a kind of database.
type Dialect string

const (
	// SQLite shares breakers among the processes of one machine. Open it with a
	// busy timeout, and preferably in WAL mode.
	SQLite Dialect = "sqlite"
	// Postgres is PostgreSQL.
	Postgres Dialect = "postgres"
	// MySQL is MySQL or MariaDB.
	MySQL Dialect = "mysql"
)

// A dialect holds the SQL that differs between databases.
type dialect struct {
	// words fills the {placeholders} of a statement.
	words      []string
	quote      string
	timeLayout string
	numbered   bool // parameters are $1, $2 rather than ?
	// ignoresHangUp says that a write goes on waiting for a lock after its client has gone.
	ignoresHangUp bool
}

var dialects = map[Dialect]dialect{
	SQLite: {
		quote: `"`, timeLayout: "2006-01-02T15:04:05.000Z",
		words: []string{
			"{key}", "VARCHAR(100)", "{time}", "TEXT", "{text}", "TEXT",
			"{now}", "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)",
			"{insert}", "INSERT", "{unless-present}", "ON CONFLICT DO NOTHING",
		},
	},
	Postgres: {
		quote: `"`, timeLayout: "2006-01-02 15:04:05.000Z", numbered: true,
		words: []string{
			"{key}", "VARCHAR(100)", "{time}", "TIMESTAMPTZ", "{text}", "TEXT",
			"{now}", "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)",
			"{insert}", "INSERT", "{unless-present}", "ON CONFLICT DO NOTHING",
		},
	},
	MySQL: {
		quote: "`", timeLayout: "2006-01-02 15:04:05.000", ignoresHangUp: true,
		words: []string{
			// Its text collations ignore case or trailing spaces; 400 bytes hold 100 characters.
			"{key}", "VARBINARY(400)", "{time}", "DATETIME(3)", "{text}", "MEDIUMBLOB",
			"{now}", "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
			"{insert}", "INSERT IGNORE", "{unless-present}", "",
		},
	},
}

// filler returns what turns a template into a statement on table.
func (d dialect) filler(table string) *strings.Replacer {
	quoted := d.quote + strings.ReplaceAll(table, ".", d.quote+"."+d.quote) + d.quote
	return strings.NewReplacer(append([]string{"{table}", quoted}, d.words...)...)
}

// number rewrites each ? in statement as the dialect needs.
func (d dialect) number(statement string) string {
	if !d.numbered {
		return statement
	}
	var b strings.Builder
	for i, part := range strings.Split(statement, "?") {
		if i > 0 {
			b.WriteString("$" + strconv.Itoa(i))
		}
		b.WriteString(part)
	}
	return b.String()
}
