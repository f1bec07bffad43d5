package breaker_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestDetachedBreakersShareNothing(t *testing.T) {
	t.Parallel()
	store := breaker.NewMemoryStore()
	r, err := breaker.NewRegistry(breaker.Config{Store: store, MaxBreakers: 1, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	defer r.Close()
	for range 3 {
		b, err := r.Detached("hook", breaker.Settings{Threshold: 1, Store: store})
		require.NoError(t, err)
		require.EqualError(t, b.Do(t.Context(), func(context.Context) error { return errors.New("down") }), "down")
		assert.Equal(t, breaker.Open, b.Status().State)
	}
	statuses, err := r.Statuses(t.Context())
	require.NoError(t, err)
	assert.Empty(t, statuses)

	_, err = r.Detached("hook", breaker.Settings{Threshold: -1})
	require.ErrorContains(t, err, "Threshold must be positive")
}
