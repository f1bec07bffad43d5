package event_test

import (
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
)

// text is an amount as a vendor gets it, dust and all.
func text(amount float64) string { return strconv.FormatFloat(amount, 'f', -1, 64) }

func TestSumAgreesWithWholeCents(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		var (
			items []event.Item
			cents int64
		)
		dearest := int64(100) << random.IntN(30)
		for range 1 + random.IntN(20) {
			price, quantity := random.Int64N(dearest), 1+random.IntN(50)
			items = append(items, event.Item{Price: float64(price) / 100, Quantity: quantity})
			cents += price * int64(quantity)
		}
		require.Equal(t, text(float64(cents)/100), text(event.Sum(items...)))
	}
}

func TestRound(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "0.1", text(event.Round(0.09999999999999432)))
	assert.Equal(t, "1.2345", text(event.Round(1.2345)))
	assert.Equal(t, "0", text(event.Round(-1e-12)))
}

func TestValue(t *testing.T) {
	t.Parallel()
	items := []event.Item{{Price: 19.99, Quantity: 3}, {Price: 1}}
	for want, e := range map[string]event.Event{
		"60.97": {Type: event.AddToCart, Items: items},
		"65":    {Type: event.BeginCheckout, Items: items, Order: event.Order{Total: 65}},
		"0":     {Type: event.Purchase, Items: items},
	} {
		assert.Equal(t, want, text(e.Value()))
	}
}
