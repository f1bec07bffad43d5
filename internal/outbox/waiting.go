package outbox

import (
	"context"
	"math"
	"time"

	"github.com/postlude-dev/postlude/internal/storage/sqlerr"
)

// Waiting counts the rows at a place, and returns how long the first has waited. It changes nothing.
func Waiting(ctx context.Context, at Place) (rows int64, age time.Duration, _ error) {
	t, err := openTable(at)
	if err != nil {
		return 0, 0, err
	}
	defer t.close()
	first, err := t.list(ctx, 0, 1)
	if err != nil && !sqlerr.MissingTable(err) {
		return 0, 0, err
	} else if len(first) == 0 {
		return 0, 0, nil
	}
	all, now, err := t.summarize(ctx, math.MaxInt64)
	return all.rows, time.Duration(now-first[0].created) * time.Microsecond, err
}
