package outbox

import (
	"context"
	"fmt"

	"github.com/postlude-dev/postlude/internal/storage/sqlerr"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// Probe returns an error if a relay could not work at a place. Otherwise it may return
// a note for the operator. It changes nothing.
func Probe(ctx context.Context, at Place) (note string, _ error) {
	t, err := openTable(at)
	if err != nil {
		return "", err
	}
	defer t.close()
	if _, err := t.checkOwner(ctx); err != nil {
		return "", err
	}
	switch err := t.exec(ctx, selectNothing); {
	case err == nil:
		if err := t.try(ctx, "DELETE FROM {table} WHERE 1 = 0"); err != nil {
			return "", err
		}
		return "", t.try(ctx, "UPDATE {table} SET body = body WHERE 1 = 0")
	case !sqlerr.MissingTable(err):
		return "", err
	}
	if err := t.try(ctx, dialects[t.Kind].schema); err != nil {
		return "", fmt.Errorf(`the table %s is missing and cannot be created, so run the output of "worker outbox schema": %w`, t.name(), err)
	}
	return "the table " + t.name() + " will be created at the start", nil
}

// try returns the error of a statement, which has no effect.
func (t *table) try(ctx context.Context, template string) error {
	tx, err := t.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // Closing the connection does the same.
	if t.Kind == storeurl.MySQL {
		// It cannot roll a CREATE back, but checks the user's rights as it prepares.
		_, err = tx.PrepareContext(ctx, t.fill(template))
	} else {
		_, err = tx.ExecContext(ctx, t.fill(template))
	}
	return err
}
