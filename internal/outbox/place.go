// Package outbox relays the rows that a shop writes to a table, within its own
// transactions, into the queue.
//
// In each round a relay lists the table's rows without their bodies (backlog.go), and
// takes them in batches, oldest first. It claims a batch from the database (claim.go),
// queues its tasks (offer.go), and commits. Rows that cannot move are held, which
// means that later rounds pass over them without reading them (hold.go).
//
// Nothing here depends on a database session, so it works behind a pooler.
package outbox

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"sync"

	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

const (
	defaultTable = "postlude_outbox"
	// ownerSuffix makes the name of the table that says which namespace an outbox belongs to.
	ownerSuffix = "_owner"
)

var tableName = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^[A-Za-z_]\w{0,56}$`)
})

// CheckTable returns an error if an outbox cannot have that name.
func CheckTable(name string) error {
	if !tableName().MatchString(name) {
		return errors.New("must be up to 57 letters, digits and _, with no digit first")
	}
	return nil
}

// Parse reads the URL of a database that can hold the outbox.
func Parse(url string) (storeurl.Store, error) {
	at, err := storeurl.Parse(url)
	if _, known := dialects[at.Kind]; !known {
		return at, errors.New("must be a postgres://, mysql:// or sqlite: URL")
	}
	return at, err
}

// Place is where an outbox is, and whose.
type Place struct {
	storeurl.Store
	// Table is empty for the default.
	Table     string
	Namespace string
}

// Locate returns the place that the settings name. Its errors name the variable.
func Locate(url, table, namespace string) (_ Place, err error) {
	p := Place{Table: table, Namespace: namespace}
	if p.Store, err = Parse(url); err != nil {
		return p, fmt.Errorf("APP_OUTBOX_URL %w", err)
	}
	if err := CheckTable(p.name()); err != nil {
		return p, fmt.Errorf("APP_OUTBOX_TABLE %w", err)
	}
	return p, nil
}

func (p Place) name() string { return cmp.Or(p.Table, defaultTable) }

func (p Place) filler() func(string) string { return dialects[p.Kind].filler(p.name()) }

// Schema returns the statements that create the table and its owner's.
func (p Place) Schema() string {
	return p.filler()(dialects[p.Kind].schema + ";\n" + ownerSchema + ";\n")
}

// Insert returns the statement that adds a row. Its one argument is the body.
func (p Place) Insert() string { return p.filler()(insertRow) }
