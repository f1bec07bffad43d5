package audit_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/audit"
)

func TestEveryListenerOfAContextHears(t *testing.T) {
	t.Parallel()
	var outer, inner audit.Counts
	ctx, cancel := context.WithCancel(audit.With(t.Context(), &outer))
	defer cancel()
	audit.Skipped(ctx, audit.Skip{Service: "meta", Reason: "no_url"})
	ctx = audit.With(ctx, &inner)
	audit.Skipped(ctx, audit.Skip{Service: "meta", Reason: "no_url"})
	audit.Changed(ctx, event.Change{Field: "query", Reason: "cut"})
	audit.Changed(t.Context(), event.Change{Field: "query", Reason: "cut"})

	type counts = map[string]map[string]int
	assert.Equal(t, audit.Counts{Skips: counts{"meta": {"no_url": 2}}, Changes: counts{"query": {"cut": 1}}}, outer)
	assert.Equal(t, audit.Counts{Skips: counts{"meta": {"no_url": 1}}, Changes: counts{"query": {"cut": 1}}}, inner)
}
