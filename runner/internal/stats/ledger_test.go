package stats_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

// store counts each numbered delta once, as the real ones do.
type store struct {
	counts map[string]int64
	seen   map[string]bool
	// refuse fails a write, and loseAnswer fails it after it has counted.
	refuse, loseAnswer bool
}

func newStore() *store { return &store{counts: map[string]int64{}, seen: map[string]bool{}} }

func (s *store) Add(_ context.Context, d backend.Delta) error {
	if id := fmt.Sprint(d.Writer, d.Seq); !s.refuse && !s.seen[id] {
		s.seen[id] = true
		for name, n := range d.Counts {
			s.counts[name] += n
		}
	}
	if s.refuse || s.loseAnswer {
		return errors.New("down")
	}
	return nil
}

func (s *store) Accounts(context.Context) (map[string]backend.Account, bool) {
	return map[string]backend.Account{"shop": {Counts: s.counts}}, false
}

func counts(t *testing.T, l *stats.Ledger) map[string]int64 {
	t.Helper()
	accounts, _, err := l.Read(t.Context())
	require.NoError(t, err)
	return accounts["shop"].Counts
}

func TestAReadHasEachCountOnceWhetherOrNotItIsStored(t *testing.T) {
	t.Parallel()
	s := newStore()
	l := stats.New(s, slog.New(slog.DiscardHandler))
	l.Account("shop").Accept(3)
	assert.Equal(t, map[string]int64{"accepted": 3}, counts(t, l))

	s.refuse = true
	l.Flush(t.Context())
	l.Account("shop").End(model.Dropped, model.ReasonOverload, 1)
	want := map[string]int64{"accepted": 3, "dropped:overload": 1}
	assert.Equal(t, want, counts(t, l))

	s.refuse = false
	l.Flush(t.Context())
	assert.Equal(t, want, s.counts)
	assert.Equal(t, want, counts(t, l))
}

func TestAWriteWhoseAnswerIsLostCountsOnce(t *testing.T) {
	t.Parallel()
	s := newStore()
	l := stats.New(s, slog.New(slog.DiscardHandler))
	s.loseAnswer = true
	for range 3 {
		l.Account("shop").Accept(1)
		l.Flush(t.Context())
	}
	s.loseAnswer = false
	l.Flush(t.Context())
	assert.Equal(t, map[string]int64{"accepted": 3}, s.counts)
}

func TestCallersReasonsAreBounded(t *testing.T) {
	t.Parallel()
	l := stats.New(newStore(), slog.New(slog.DiscardHandler))
	for n := range 100 {
		l.Account("shop").Skip(fmt.Sprint("reason", n))
	}
	skipped := stats.ByReason(counts(t, l), stats.KindSkipped)
	assert.Len(t, skipped, 65)
	assert.Equal(t, int64(36), skipped["other"])
}

func TestOnlyTroubleIsSummarized(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	l := stats.New(newStore(), slog.New(slog.NewTextHandler(&log, nil)))
	for _, reason := range []string{model.ReasonSuperseded, model.ReasonOverload} {
		l.Account("shop").End(model.Dropped, reason, 2)
		l.Flush(t.Context())
		l.Summarize(t.Context())
	}
	assert.Equal(t, 1, strings.Count(log.String(), "\n"))
	assert.Contains(t, log.String(), "service=shop dropped_overload=2\n")
}
