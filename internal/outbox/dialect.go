package outbox

import (
	"strings"

	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// In these templates, times are Unix microseconds on the database's clock. Numbers are
// written into the text, so that few statements need preparing.
const (
	ownerSchema = `CREATE TABLE IF NOT EXISTS {owner} (
  id integer PRIMARY KEY,
  namespace varchar(100) NOT NULL
)`
	selectOwner = `SELECT namespace FROM {owner}`
	insertOwner = `INSERT INTO {owner} (id, namespace) VALUES (1, {?})`

	insertRow     = `INSERT INTO {table} (body) VALUES ({?})`
	selectNothing = `SELECT id, body, created_at FROM {table} WHERE 1 = 0`
	selectEntries = `SELECT id, {created}, {size} FROM {table} WHERE id > %d ORDER BY id LIMIT %d`
	selectSummary = `SELECT {now}, count(*), coalesce(sum(id), 0) FROM {table} WHERE id <= %d`
	selectBodies  = `SELECT id, CASE WHEN {size} <= %d THEN body END FROM {some rows} {lock}`
	deleteRows    = `{delete} FROM {some rows}`
	updateRow     = `UPDATE {table} SET body = {?} WHERE id = %d`
)

// A dialect is what differs between the kinds of database.
type dialect struct {
	quote, betweenIDs string
	schema            string
	words             []string // the {placeholders} of the templates, and their values
}

var dialects = map[storeurl.Kind]dialect{
	storeurl.Postgres: {
		quote: `"`, betweenIDs: ",",
		schema: `CREATE TABLE IF NOT EXISTS {table} (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  body text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp()
)`,
		words: []string{
			"{?}", "$1", "{size}", "octet_length(body)", "{lock}", "FOR UPDATE SKIP LOCKED",
			"{created}", "(extract(epoch FROM created_at) * 1000000)::bigint",
			"{now}", "(extract(epoch FROM clock_timestamp()) * 1000000)::bigint",
			"{delete}", "DELETE", "{some rows}", "{table} WHERE id IN (%s)",
		},
	},
	storeurl.MySQL: {
		quote: "`", betweenIDs: " UNION ALL SELECT ",
		schema: `CREATE TABLE IF NOT EXISTS {table} (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  body mediumtext CHARACTER SET utf8mb4 NOT NULL,
  created_at timestamp(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)
) ENGINE = InnoDB`,
		words: []string{
			"{?}", "?", "{size}", "length(body)", "{lock}", "FOR UPDATE SKIP LOCKED",
			"{created}", "CAST(UNIX_TIMESTAMP(created_at) * 1000000 AS SIGNED)",
			"{now}", "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))",
			// For a list of ids, MySQL may scan a small table, and wait for the shop's open transactions.
			"{delete}", "DELETE {table}",
			"{some rows}", "(SELECT NULL AS wanted UNION ALL SELECT %s) ids STRAIGHT_JOIN {table} FORCE INDEX (PRIMARY) ON id = wanted",
		},
	},
	storeurl.SQLite: {
		quote: `"`, betweenIDs: ",",
		schema: `CREATE TABLE IF NOT EXISTS {table} (
  id integer PRIMARY KEY AUTOINCREMENT,
  body text NOT NULL,
  created_at text NOT NULL DEFAULT (strftime('%Y-%m-%d %H:%M:%f', 'now'))
)`,
		words: []string{
			"{?}", "?", "{size}", "length(CAST(body AS blob))", "{lock}", "",
			"{created}", "coalesce(CAST(round((julianday(created_at) - 2440587.5) * 86400000) AS integer), 0) * 1000",
			"{now}", "CAST(round((julianday('now') - 2440587.5) * 86400000) AS integer) * 1000",
			"{delete}", "DELETE", "{some rows}", "{table} WHERE id IN (%s)",
		},
	},
}

// filler returns what turns a template into a statement on the table of that name.
func (d dialect) filler(table string) func(template string) string {
	quoted := func(name string) string { return d.quote + name + d.quote }
	words, names := strings.NewReplacer(d.words...), strings.NewReplacer("{table}", quoted(table), "{owner}", quoted(table+ownerSuffix))
	return func(template string) string { return names.Replace(words.Replace(template)) }
}
