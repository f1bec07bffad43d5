package admin

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

func TestOpenPartitionsAreCountedAndNotNamed(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	hooks, err := runner.Register(f.app.Runner, runner.Service[string]{
		Name: "hooks", Partition: func(customer string) string { return customer },
		Send: func(context.Context, []string) error { return errors.New("down") },
	})
	require.NoError(t, err)
	require.NoError(t, hooks.Defer(t.Context(), "customer-1"))
	require.NoError(t, hooks.Defer(t.Context(), "customer-2"))
	require.NoError(t, f.app.Runner.Flush(t.Context()))

	for request, want := range map[string]string{"GET /v1/status": `"openPartitions":2`, "GET /metrics": `postlude_open_partitions{service="hooks"} 2`} {
		body := f.asAdmin(request).body
		assert.Contains(t, body, want)
		assert.NotContains(t, body, "customer-")
	}
	b := f.browse()
	signIn(b, adminToken)
	b.See(`.card [data-slot="pace"]`, "Open partitions: 2")
}
