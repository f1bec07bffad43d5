package health

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

func TestGuestsAreAProblemOnlyIfNearlyAllOrdersAreTheirs(t *testing.T) {
	t.Parallel()
	var problems problem.Set
	w := NewWatch(&model.Service{Name: "manago"}, &problems, "")
	shownAfter := func(taken, guests int) bool {
		for range taken {
			w.OrderTaken()
		}
		for range guests {
			w.Skipped("no_email", true)
			w.Skipped("no_email", false)
		}
		w.CheckSkips(0)
		return problems.Has(problem.Skipped, "manago")
	}
	assert.False(t, shownAfter(0, 1))
	for range 100 {
		assert.False(t, shownAfter(1, 4))
	}
	assert.True(t, shownAfter(0, 36))
	assert.True(t, shownAfter(1, 0))
	assert.False(t, shownAfter(2, 0))

	w.Skipped("no_url", true)
	assert.True(t, shownAfter(0, 0), "one order that the shop could have saved")
}
