package segment

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

func translate(t *testing.T, message string) event.Event {
	t.Helper()
	messages, err := Messages(gjson.Parse(message), "track")
	require.NoError(t, err)
	e, _, err := Config{}.Event(messages[0])
	require.NoError(t, err, message)
	return e
}

func TestRevenueLeavesOutTaxAndShipping(t *testing.T) {
	t.Parallel()
	e := translate(t, `{"event":"order completed","properties":{"orderId":7,"revenue":"10","tax":2.4,"shipping":5}}`)
	assert.Equal(t, event.Order{ID: "7", Total: 17.4, Tax: 2.4, Shipping: 5}, e.Order)
	assert.Equal(t, "USD", e.Currency)
}

func TestAnyTextSurvivesTranslation(t *testing.T) {
	t.Parallel()
	random, alphabet := rand.New(rand.NewPCG(16, 2)), []rune(`a"\{}[]:,.#|@é杯😀`)
	for range 500 {
		text := []rune("x")
		for range random.IntN(20) {
			text = append(text, alphabet[random.IntN(len(alphabet))])
		}
		e := translate(t, fmt.Sprintf(`{"event":"Product Viewed","userId":%q,"properties":{"sku":%[1]q,"name":%[1]q}}`, string(text)))
		assert.Equal(t, []event.Item{{SKU: string(text), Name: string(text)}}, e.Items)
		assert.Equal(t, string(text), e.Visitor.UserID)
	}
}

// Whatever is translated can be written as an event's JSON and read again.
func FuzzMessages(f *testing.F) {
	f.Add(`{"context":{"ip":"203.0.113.7"},"batch":[{"type":"track","event":"Order Completed","properties":{"order_id":1,"products":[{"id":1,"price":"1,5"}]}}]}`)
	f.Add(`{"batch":[{"type":"page","name":"a","integrations":{"All":false}},{"type":"track","event":"x","properties":{"a":1}}]}`)
	f.Fuzz(func(t *testing.T, body string) {
		if !json.Valid([]byte(body)) {
			return
		}
		messages, _ := Messages(gjson.Parse(body), "batch")
		for _, m := range messages {
			m.Withholds("meta")
			e, _, err := Config{}.Event(m)
			if err != nil {
				continue
			}
			if p, err := (event.Policy{}).Prepare(e, nil); err == nil {
				written, err := json.Marshal(p.Event)
				require.NoError(t, err)
				require.NoError(t, json.Unmarshal(written, new(event.Event)))
			}
		}
	})
}
