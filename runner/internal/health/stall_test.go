package health

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

func TestALogThatIsOverItsLimitIsAProblemAtOnce(t *testing.T) {
	t.Parallel()
	problems := &problem.Set{Log: slog.New(slog.DiscardHandler)}
	w := NewWatch(&model.Service{Name: "shop", Ordered: true}, problems, "worker")
	backlog := Backlog{Account: backend.Account{Tasks: 7}, Sendable: true, OverLimit: true}
	w.CheckBacklog(backlog)
	require.Len(t, problems.List(), 1)
	found := problems.List()[0]
	assert.Equal(t, problem.Stalled, found.Code)
	assert.True(t, found.NeedsAction)
	assert.Contains(t, found.Message, "7 tasks wait")
	assert.Contains(t, found.Fix, "APP_SHOP_ORDERED=false")

	backlog.OverLimit = false
	w.CheckBacklog(backlog)
	assert.Empty(t, problems.List())
}
