package sqlitefile

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
)

// Each driver ignores the options that it does not know.
const namedOptions = "_txlock=immediate&_busy_timeout=5000&_sync=FULL&_pragma=busy_timeout(5000)"

// OpenNamed returns a pool for a file that the user has named, and that the program
// may therefore have open too. It does not connect, and never creates, replaces or
// converts the file. source is a path, optionally followed by ?driver=NAME.
//
// Connecting fails if it is not safe: see [chooseDriver].
func OpenNamed(source string) *sql.DB {
	path, name := splitSource(source)
	c := &namedConnector{path: path}
	c.driver, c.guessed, c.refusal = chooseDriver(name)
	db := sql.OpenDB(c)
	db.SetMaxOpenConns(4)
	return db
}

// CreateNamed is [OpenNamed], but first creates a missing file as [Open] does.
func CreateNamed(ctx context.Context, source string) (*sql.DB, error) {
	path := Path(source)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	info, err := create(path)
	if err != nil {
		return nil, err
	}
	db := OpenNamed(source)
	if info.Size() == 0 {
		// It fails if another process is doing the same. Any other fault shows at the first use.
		_, _ = db.ExecContext(ctx, "PRAGMA journal_mode = WAL")
	}
	return db, nil
}

// Path returns the absolute path in a source of [OpenNamed].
func Path(source string) string {
	path, _ := splitSource(source)
	return path
}

func splitSource(source string) (path, driverName string) {
	path, driverName, _ = strings.Cut(source, "?driver=")
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return path, driverName
}

// URI returns the name by which a driver opens the file at an absolute path.
func URI(path, options string) string {
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: options}
	return uri.String()
}

type namedConnector struct {
	path    string
	driver  driver.Driver
	guessed bool // the driver is not modernc's, and the user has not named it
	refusal error
}

func (c *namedConnector) Connect(context.Context) (driver.Conn, error) {
	err := c.refusal
	if c.guessed {
		err = openFiles.guess(c)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", c.path, err)
	}
	return c.driver.Open(URI(c.path, "mode=rw&"+namedOptions))
}

func (c *namedConnector) Driver() driver.Driver { return c.driver }

// Close is called when the pool is closed.
func (c *namedConnector) Close() error {
	openFiles.forget(c)
	return nil
}
