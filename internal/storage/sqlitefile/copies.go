package sqlitefile

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"modernc.org/sqlite"
)

// SQLite's file locks belong to the process, so two copies of SQLite in one program do
// not see each other's, and corrupt a file that both open. We always link modernc's copy.

const moderncDriver = "sqlite"

var (
	// otherDrivers are the names under which other copies register, such as mattn/go-sqlite3.
	otherDrivers = []string{"sqlite3", "libsql", "turso"}
	// driverless are the modules that have a copy and need not register a driver.
	driverless = []string{
		"crawshaw.io/sqlite", "github.com/go-llsqlite/crawshaw", "github.com/bvinc/go-sqlite-lite",
		"github.com/eatonphil/gosqlite", "github.com/ncruces/go-sqlite3",
	}

	errWhichDriver = errors.New("this program has several copies of SQLite, and two would corrupt the file: " +
		"end the sqlite: URL with ?driver=sqlite if the program opens the file with modernc.org/sqlite or not at all, and otherwise with its own driver's name")
)

// chooseDriver returns the named driver. Without a name it returns modernc's if the program
// has no other. If it has one other, the guess is that it uses that one, and [openFiles] checks it.
func chooseDriver(name string) (_ driver.Driver, guessed bool, _ error) {
	if name != "" {
		d, err := driverNamed(name)
		return d, false, err
	}
	var others []driver.Driver
	for _, name := range otherDrivers {
		if d, err := driverNamed(name); err == nil && isOtherCopy(d) {
			others = append(others, d)
		}
	}
	switch {
	case len(others) == 1:
		return others[0], true, nil
	case len(others) > 1 || linksDriverless():
		return nil, false, errWhichDriver
	}
	return chooseDriver(moderncDriver)
}

func driverNamed(name string) (driver.Driver, error) {
	db, err := sql.Open(name, "file::memory:")
	if err != nil {
		return nil, fmt.Errorf("the sqlite: URL names a driver that cannot be used: %w", err)
	}
	defer db.Close()
	return db.Driver(), nil
}

// isOtherCopy is false for modernc's driver under another name, and for the stub that
// mattn/go-sqlite3 registers in a build without cgo.
func isOtherCopy(d driver.Driver) bool {
	if _, same := d.(*sqlite.Driver); same {
		return false
	}
	conn, err := d.Open("file::memory:")
	return err == nil && conn.Close() == nil
}

func linksDriverless() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.ContainsFunc(info.Deps, func(m *debug.Module) bool { return slices.Contains(driverless, m.Path) })
}

// openFiles keeps a guessed driver and modernc's off each other's files. Whichever
// comes second fails to connect.
var openFiles = fileUsers{byModernc: map[string]bool{}, byGuess: map[*namedConnector]string{}}

// The program may connect before it builds its app.
func init() { sqlite.RegisterConnectionHook(openFiles.moderncConnects) }

// fileUsers knows files by their real paths. It stays empty in a program with one copy of SQLite.
type fileUsers struct {
	mu        sync.Mutex
	byModernc map[string]bool
	byGuess   map[*namedConnector]string
}

func (u *fileUsers) moderncConnects(_ sqlite.ExecQuerierContext, dsn string) error {
	if !slices.ContainsFunc(sql.Drivers(), func(name string) bool { return slices.Contains(otherDrivers, name) }) {
		return nil
	}
	path, _, _ := strings.Cut(dsn, "?")
	if escaped, isURI := strings.CutPrefix(path, "file:"); isURI {
		path, _ = url.PathUnescape(escaped)
	}
	path, exists := realPath(path)
	if !exists { // It is in memory.
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, guessed := range u.byGuess {
		if guessed == path {
			return fmt.Errorf("postlude has opened %s: %w", path, errWhichDriver)
		}
	}
	u.byModernc[path] = true
	return nil
}

func (u *fileUsers) guess(c *namedConnector) error {
	path, _ := realPath(c.path)
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.byModernc[path] {
		return errWhichDriver
	}
	u.byGuess[c] = path
	return nil
}

func (u *fileUsers) forget(c *namedConnector) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.byGuess, c)
}

func realPath(path string) (_ string, exists bool) {
	path, _ = filepath.Abs(path)
	path, err := filepath.EvalSymlinks(path)
	return path, err == nil
}
