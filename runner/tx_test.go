package runner

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/outbox/rowhead"
)

func TestOptionsHaveTheSameEffectAfterARow(t *testing.T) {
	t.Parallel()
	vendors := []Option{Priority(PriorityHigh), ID("own"), Reference("purchase", "1"), Unique("own", time.Hour), Key("own"), Supersedes("cart"), InOrder("visitor")}
	for name, opts := range map[string][]Option{
		"none":    nil,
		"one":     {Durable()},
		"removed": {Key(""), InOrder(""), Unique("", 0), Priority(0)},
		"all": {
			Priority(7), GeneratedID("id"), Reference("refund", "2"), Unique("u", time.Minute), Supersedes("a"), Key("k"), Supersedes("b"),
			InOrder("o"), At(time.UnixMilli(1_700_000_000_123)), Alone(), NoResend(), ID("named"),
		},
	} {
		head, err := rowhead.New(opts, "")
		require.NoError(t, err)
		head, body, err := rowhead.Split([]byte(head.Join([]byte("{}\n{}"))))
		require.NoError(t, err)
		assert.Equal(t, "{}\n{}", string(body))
		for _, before := range [][]Option{{InOrder("")}, vendors} {
			assert.Equal(t, newTask(slices.Concat(before, opts)), newTask(slices.Concat(before, rowhead.OptionsOf[Option](head))), name)
		}
	}
}

func TestARowRefusesOptionsThatATaskWould(t *testing.T) {
	t.Parallel()
	_, err := rowhead.New([]Option{After(31 * 24 * time.Hour)}, "")
	require.ErrorIs(t, err, ErrLimit)
	_, err = rowhead.New([]Option{Guard("search")}, "")
	require.ErrorContains(t, err, "function tasks")
}
