package vendorkit_test

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

func TestDiscountIsSharedByValue(t *testing.T) {
	t.Parallel()
	ten := event.Item{Price: 10}
	assert.Equal(t, []float64{0.33, 0.34, 0.33}, vendorkit.LineDiscounts([]event.Item{ten, ten, ten}, 1))
	assert.Equal(t, []float64{1, 3, 0}, vendorkit.LineDiscounts([]event.Item{ten, {Price: 10, Quantity: 3}, {}}, 4))
	assert.Equal(t, []float64{10, 10}, vendorkit.LineDiscounts([]event.Item{ten, ten}, 25), "a coupon that also covers shipping")
	assert.Equal(t, []float64{0}, vendorkit.LineDiscounts([]event.Item{{}}, 5))
}

func TestSharesAddUpToTheDiscount(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		items := make([]event.Item, 1+random.IntN(20))
		for i := range items {
			items[i] = event.Item{Price: float64(1+random.IntN(5000)) / 100, Quantity: 1 + random.IntN(4)}
		}
		discount := float64(random.IntN(int(event.Sum(items...)*100)+1)) / 100
		var sum float64
		for i, share := range vendorkit.LineDiscounts(items, discount) {
			require.True(t, share >= 0 && share <= event.Sum(items[i]))
			sum += share
		}
		require.InDelta(t, discount, sum, 1e-9)
	}
}
