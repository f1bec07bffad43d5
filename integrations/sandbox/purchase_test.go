package sandbox_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

const (
	firefox     = "Mozilla/5.0 (X11; Linux x86_64) Firefox/120.0"
	thanksURL   = "https://shop.example/thanks"
	awkwardName = "Κούπα & \"żółć\"\n☕"
)

func TestOnePurchaseReachesAllFive(t *testing.T) {
	t.Parallel()
	at := time.Now().Add(-time.Minute).Truncate(time.Second).UTC()
	s := trackFromABrowser(t, event.Event{
		Type: event.Purchase, Time: at, Currency: "EUR",
		Visitor: event.Visitor{
			ID: "s-77", UserID: "5021", Email: "eleni@mail.example", Phone: "+30 690 000 0001", FirstName: "Eleni", LastName: "Testaki",
		},
		Order: event.Order{ID: "1042", Total: 69.47, Tax: 11.59, Shipping: 4},
		Items: []event.Item{
			{SKU: "411", Name: awkwardName, Categories: []string{"Home", "Kitchen"}, Price: 19.99, Quantity: 3, AdID: "display_QQ=="},
			{SKU: "87", Name: "Tea", Price: 5.5, RecommendationID: "r-93"},
		},
	})
	assert.Empty(t, s.Problems())

	metaEvent := only(t, s.Meta.Events)
	metaEvent.Raw = nil
	assert.Equal(t, sandbox.MetaEvent{
		Name: "Purchase", ID: "order-1042", Time: at, URL: thanksURL, Value: 69.47, Currency: "EUR", OrderID: "1042",
		Items: []sandbox.Item{{SKU: "411", Price: 19.99, Quantity: 3}, {SKU: "87", Price: 5.5, Quantity: 1}},
		User: map[string][]string{
			"em": hashed("eleni@mail.example"), "ph": hashed("306900000001"), "fn": hashed("eleni"), "ln": hashed("testaki"),
			"external_id": hashed("5021"), "fbp": {"fb.1.1797840000000.482910375"},
			"client_ip_address": {"203.0.113.7"}, "client_user_agent": {firefox},
		},
	}, metaEvent)

	entry := only(t, s.Matomo.Entries)
	for key, want := range map[string]string{
		"url": thanksURL, "uid": "5021", "cip": "203.0.113.7", "ua": firefox, "lang": "el-GR", "ec_tx": "11.59", "ec_sh": "4",
	} {
		assert.Equal(t, want, entry.Params.Get(key), key)
	}
	entry.Params, entry.Visitor = nil, ""
	assert.Equal(t, sandbox.MatomoEntry{
		Kind: "order", Time: at, OrderID: "1042", Revenue: 69.47,
		Items: []sandbox.Item{
			{SKU: "411", Name: awkwardName, Categories: []string{"Home", "Kitchen"}, Price: 19.99, Quantity: 3},
			{SKU: "87", Name: "Tea", Price: 5.5, Quantity: 1},
		},
	}, entry)

	contact := only(t, s.Manago.Contacts)
	contact.ID, contact.Raw = "", nil
	assert.Equal(t, sandbox.ManagoContact{Email: "eleni@mail.example", Name: "Eleni Testaki", Phone: "+306900000001", ExternalID: "5021"}, contact)
	managoEvent := only(t, s.Manago.Events)
	managoEvent.ID, managoEvent.Raw = "", nil
	assert.Equal(t, sandbox.ManagoEvent{
		Email: "eleni@mail.example", Type: "PURCHASE", Time: at, Products: []string{"411", "87"}, Value: 69.47,
		Location: "sandbox", ExternalID: "1042", Details: map[int]string{1: awkwardName + ",Tea", 3: "3/1", 8: "el", 9: "EUR"},
	}, managoEvent)

	order := only(t, s.ProjectAgora.Orders)
	order.Raw = nil
	assert.Equal(t, sandbox.ProjectAgoraOrder{
		ID: "1042", SessionID: "s-77", Time: at,
		Items: []sandbox.Item{
			{SKU: "411", Price: 19.99, Quantity: 3, Total: 59.97, AdID: "display_QQ=="},
			{SKU: "87", Price: 5.5, Quantity: 1, Total: 5.5},
		},
	}, order)

	lines := s.Advisable.Interactions.All()
	for i := range lines {
		lines[i].Raw = nil
	}
	assert.ElementsMatch(t, []sandbox.AdvisableInteraction{
		{Kind: "purchases", UserID: "5021", ItemID: "411", Time: at, Price: 19.99, Quantity: 3},
		{Kind: "purchases", UserID: "5021", ItemID: "87", Time: at, Price: 5.5, Quantity: 1, RecommendationID: "r-93"},
	}, lines)
}

// trackFromABrowser tracks e in a handler, and returns once the app has stopped.
func trackFromABrowser(t *testing.T, e event.Event) *sandbox.Sandbox {
	t.Helper()
	s := start(t, sandbox.Config{Now: time.Now})
	cfg, err := config.Load(s.Env())
	require.NoError(t, err)
	require.Empty(t, cfg.Warnings, "every variable is one that Postlude knows")
	cfg.DataDir, cfg.Logger = "", slog.New(slog.DiscardHandler)
	vendortest.BePatient(&cfg.Runner)
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)

	req := httptest.NewRequest(http.MethodPost, thanksURL, nil)
	req.RemoteAddr = "203.0.113.7:50000"
	req.Header.Set("User-Agent", firefox)
	req.Header.Set("Accept-Language", "el-GR")
	req.Header.Set("Cookie", "_fbp=fb.1.1797840000000.482910375; session=private")
	app.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, app.Track(r.Context(), e))
	})).ServeHTTP(httptest.NewRecorder(), req)

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	require.NoError(t, app.Runner.Flush(ctx))
	require.NoError(t, app.Shutdown(ctx))
	return s
}

func only[T any](t *testing.T, log *sandbox.Log[T]) T {
	t.Helper()
	records := log.All()
	require.Len(t, records, 1)
	return records[0]
}

func hashed(text string) []string { return []string{fmt.Sprintf("%x", sha256.Sum256([]byte(text)))} }
