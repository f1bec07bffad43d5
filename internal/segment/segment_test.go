package segment

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

func translate(t *testing.T, message string) event.Event {
	t.Helper()
	messages, err := Config{}.Messages(gjson.Parse(message), "track")
	require.NoError(t, err)
	e, _, err := maps.Collect(messages)[0].Event()
	require.NoError(t, err, message)
	return e
}

func TestRevenueLeavesOutTaxAndShipping(t *testing.T) {
	t.Parallel()
	e := translate(t, `{"event":"order completed","properties":{"orderId":7,"revenue":"10","tax":2.4,"shipping":5}}`)
	assert.Equal(t, event.Order{ID: "7", Total: 17.4, Subtotal: 10, Tax: 2.4, Shipping: 5}, e.Order)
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

func TestABatchsContextIsReadOnce(t *testing.T) {
	// allocations returns what a batch of n messages costs, with n entries in each shared list and object.
	allocations := func(n int) float64 {
		var members strings.Builder
		for i := range n {
			fmt.Fprintf(&members, `"name%d":true,`, i)
		}
		body := gjson.Parse(fmt.Sprintf(`{"integrations":{%s"All":true},"context":{"traits":{%[1]s"zip":1},"consent":{"categoryPreferences":{%[1]s"C0002":true}},
			"consentManagement":{"deniedConsentIds":[%s"C0004"]}},"batch":[%s7]}`,
			&members, strings.Repeat(`"C9",`, n), strings.Repeat(`{"type":"track","event":"x"},`, n)))
		return testing.AllocsPerRun(1, func() {
			messages, err := Config{}.Messages(body, "")
			require.NoError(t, err)
			for _, m := range messages {
				_, _, _ = m.Event()
				m.Withholds("meta")
			}
		})
	}
	assert.Less(t, allocations(1000), 11*allocations(100))
}

func TestABatchCannotGrowWithoutBound(t *testing.T) {
	t.Parallel()
	for _, body := range []string{
		`{"batch":[` + strings.Repeat("{},", maxMessages) + `{}]}`,
		`{"batch":[{"properties":{"products":[` + strings.Repeat("{},", maxProducts) + `{}]}}]}`,
		`{"context":{"userAgent":"` + strings.Repeat("a", maxInheritedBytes/100) + `"},"batch":[` + strings.Repeat("{},", 100) + `{}]}`,
	} {
		_, err := Config{}.Messages(gjson.Parse(body), "")
		assert.ErrorIs(t, err, ErrTooLarge)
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
		messages, err := Config{}.Messages(gjson.Parse(body), "")
		if err != nil {
			return
		}
		for _, m := range messages {
			m.Withholds("meta")
			e, _, err := m.Event()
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

func TestAServiceWhoseNameBeginsLikeAVendorsCanBeWithheld(t *testing.T) {
	t.Parallel()
	for _, service := range []string{"facebook_offline", "ga4-backup", "piwik2"} {
		messages, err := Config{}.Messages(gjson.Parse(`{"integrations":{"`+service+`":false}}`), "track")
		require.NoError(t, err)
		assert.True(t, maps.Collect(messages)[0].Withholds(service), service)
	}
}
