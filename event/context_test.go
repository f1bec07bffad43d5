package event_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
)

func TestAWebhooksPurchaseHasItsCheckoutsContext(t *testing.T) {
	t.Parallel()
	checkout := httptest.NewRequest(http.MethodPost, "https://shop.example/pay?step=2&token=t0p", nil)
	checkout.Header = http.Header{"User-Agent": {"Firefox"}, "Cookie": {"session=s3cret; _fbc=fb.1.1.click"}}
	saved, err := json.Marshal(event.Policy{}.Context(checkout, event.Visitor{ID: "v-1", Email: "old@mail.example"}, event.Consent{Marketing: new(false)}))
	require.NoError(t, err)
	assert.NotRegexp(t, "s3cret|t0p", string(saved))

	var context event.Context
	require.NoError(t, json.Unmarshal(saved, &context))
	webhook := httptest.NewRequest(http.MethodPost, "https://shop.example/hook", nil)
	webhook.Header.Set("User-Agent", "Payments/1.0")
	got, err := event.Policy{}.Prepare(context.Restore(event.Event{
		Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "1"}, Visitor: event.Visitor{Email: "new@mail.example"},
	}), webhook)
	require.NoError(t, err)
	assert.Equal(t, event.Visitor{
		ID: "v-1", Email: "new@mail.example", IP: "192.0.2.1", UserAgent: "Firefox", Cookies: map[string]string{"_fbc": "fb.1.1.click"},
	}, got.Visitor)
	assert.Equal(t, "https://shop.example/pay?step=2", got.Page.URL)
	assert.Equal(t, event.Consent{Marketing: new(false)}, got.Consent)
	assert.Equal(t, context.Time, got.Time)

	assert.Zero(t, context.Restore(event.Event{Type: event.Refund}).Time)
	context.Time = context.Time.Add(-13 * time.Hour)
	assert.Zero(t, context.Restore(event.Event{Type: event.Purchase}).Time, "a late payment is dated when it is made")
}

func TestAContextThatIsSavedAgainKeepsItsCookies(t *testing.T) {
	t.Parallel()
	const saved = `{"visitor":{"cookies":{"_fbp":"fb.1.1.2","_ga":"GA1.1.3.4"}}}`
	var context event.Context
	require.NoError(t, json.Unmarshal([]byte(saved), &context))
	again, err := json.Marshal(context)
	require.NoError(t, err)
	assert.JSONEq(t, saved, string(again))
}
