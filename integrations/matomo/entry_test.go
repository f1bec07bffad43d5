package matomo

import (
	"context"
	"encoding/json"
	"html"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func TestStoredPayloadKeepsItsFormat(t *testing.T) {
	t.Parallel()
	stored, err := os.ReadFile("testdata/payload-v1.json")
	require.NoError(t, err)

	e := vendortest.Purchase()
	e.Time, e.Visitor.UserAgent = time.Unix(1700000000, 250e6), "Firefox"
	e.Visitor.Cookies = map[string]string{"_pk_id.1.1fff": "0123456789abcdef.1690000000."}
	built, err := newEntry(vendortest.Prepare(t, e), &Visit{}, Order{})
	require.NoError(t, err)
	text, err := json.Marshal(built)
	require.NoError(t, err)
	assert.JSONEq(t, string(stored), string(text))

	var decoded entry
	require.NoError(t, json.Unmarshal(stored, &decoded))
	f := setup(t)
	require.NoError(t, f.client.send(t.Context(), []entry{decoded}))
	got := f.taken(1)[0]
	assert.Equal(t, []string{"1042", "1700000000", "0123456789abcdef", "203.0.113.7"},
		[]string{got.OrderID, got.Params.Get("cdt"), got.Params.Get("_id"), got.Params.Get("cip")})
}

func TestStoredAttributionReachesItsSite(t *testing.T) {
	t.Parallel()
	stored, err := os.ReadFile("testdata/payload-attribution.json")
	require.NoError(t, err)
	var decoded entry
	require.NoError(t, json.Unmarshal(stored, &decoded))
	assert.Equal(t, decoded.Attribution, attribution(map[string]string{
		"_pk_ref.1.1fff": `["winter-sale","mugs",1690000000,"https://news.example/"]`,
		"_pk_ref.1.2aaa": `["older","",1680000000,""]`,
		"_pk_ref.2.1fff": `["other","",1690000000,""]`,
	}))
	f := setup(t)
	require.NoError(t, f.client.send(t.Context(), []entry{decoded}))
	got := f.taken(1)[0].Params
	assert.Equal(t, []string{"winter-sale", "mugs", "https://news.example/"}, []string{got.Get("_rcn"), got.Get("_rck"), got.Get("_ref")})
}

func TestPageViewIsNotTakenForASearch(t *testing.T) {
	t.Parallel()
	for given, want := range map[string]string{
		"?q=mug":                "",
		"?page=2&Q=mug&sort=a#": "?page=2&sort=a",
		"?%71=mug&s[]=cup":      "",
		"?q=&sq=mug#top":        "?q=&sq=mug#top",
		"#search=mug":           "",
		"#/list?k=mug&page=2":   "#/list?page=2",
	} {
		assert.Equal(t, "https://shop.example/"+want, withoutSearch("https://shop.example/"+given))
	}
}

func TestOrdersThatMatomoWouldMisread(t *testing.T) {
	t.Parallel()
	f := setup(t)
	order := func(id string, items ...event.Item) (storedID, lines string) {
		f.track(event.Event{Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: id, Total: 5}, Items: items})
		got := f.taken(1)[0]
		assert.InDelta(t, 5, got.Revenue, 0)
		return got.OrderID, got.Params.Get("ec_items")
	}

	id, lines := order("0", event.Item{SKU: "0"})
	assert.Equal(t, "order-0", id)
	assert.Equal(t, `[["sku-0","","",0,1]]`, lines)

	_, lines = order("merged", event.Item{SKU: "a", Price: 1}, event.Item{SKU: "b", Price: 7}, event.Item{SKU: " a", Price: 2.5, Quantity: 2})
	assert.Equal(t, `[["a","","",2,3],["b","","",7,1]]`, lines)

	long := strings.Repeat("7", 100)
	whole, _ := order(long)
	first, _ := order(long + "1")
	second, _ := order(long + "2")
	assert.Equal(t, long, whole)
	assert.Len(t, first, 100)
	assert.NotEqual(t, first, second)

	_, lines = order("countless", event.Item{SKU: "nail", Quantity: 65536})
	assert.Empty(t, lines)
	wordy := make([]event.Item, 1000)
	for i := range wordy {
		wordy[i] = event.Item{SKU: strconv.Itoa(i), Name: strings.Repeat("κούπα ", 20)}
	}
	_, lines = order("wordy", wordy...)
	assert.Empty(t, lines)
}

func TestFitCountsEscapes(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "żó", fit("żółć", 5))
	assert.Equal(t, `a"`, fit(`a""`, 12))
	assert.Equal(t, "a\uFFFD", fit("a\xff", 4))
}

// Whatever the client accepts, the fake must take and store as meant.
func TestNoInputSpoilsABatch(t *testing.T) {
	t.Parallel()
	for name, edits := range map[string][]func(*Config){"with a token": nil, "without": {withoutToken}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := setup(t, edits...)
			r := awkward{rand.New(rand.NewPCG(1, 2))}
			accepted := map[string]int{}
			status := f.Run(func(ctx context.Context) {
				for i := range 700 {
					if kind, err := r.operation(ctx, f.client, i); err == nil {
						accepted[kind]++
					}
				}
			})

			stored := map[string]int{}
			for _, e := range f.taken(int(status.Tasks.Accepted)) {
				stored[e.Kind]++
				assert.LessOrEqual(t, len(html.EscapeString(e.Params.Get("search_cat"))), 200)
			}
			assert.Equal(t, accepted, stored)
			assert.Len(t, stored, 6)
		})
	}
}

// awkward makes values from what is known to upset Matomo.
type awkward struct{ *rand.Rand }

func oneOf[T any](r awkward, values ...T) T { return values[r.IntN(len(values))] }

func (r awkward) text() string {
	return oneOf(r, "", " ", "0", " 0 ", "\x00", "\xff", "\xfe", "mug", "mug", "&ca=1", "#", `["`, `"requests"`,
		vendortest.AwkwardText, strings.Repeat("ż&", 60), strings.Repeat("7", 250))
}

func (r awkward) number() float64 {
	return oneOf(r, 0, 0, 1, 19.99, 19.99, 0.1+0.2, 1e-9, 1e12, -1, 1e50)
}

func (r awkward) items() []event.Item {
	items := make([]event.Item, r.IntN(4))
	for i := range items {
		items[i] = event.Item{SKU: r.text(), Name: r.text(), Price: oneOf(r, 0, 9.5, 1e12), Quantity: oneOf(r, 0, 1, 3, 70000)}
		for range r.IntN(8) {
			items[i].Categories = append(items[i].Categories, r.text())
		}
	}
	return items
}

func (r awkward) operation(ctx context.Context, c *Client, i int) (kind string, err error) {
	v := Visit{
		Time: time.Now().Add(oneOf(r, time.Hour, 0, -23*time.Hour)),
		Page: event.Page{URL: oneOf(r, "", "/relative", "https://shop.example/?q=mug", "https://shop.example/ż?a=1&b"), Title: r.text()},
		Visitor: event.Visitor{
			ID: r.text(), UserID: r.text(), Language: r.text(), IP: oneOf(r, "", "203.0.113.9:4711", "[2001:db8::1]:80", "fe80::1%eth0", "none"),
			Cookies: map[string]string{"_pk_id.1.1fff": oneOf(r, "short.1.", "zzzzzzzzzzzzzzzz.1.", "0123456789abcdef.1.")},
		},
		Dimensions: map[int]string{1: r.text()},
		Location:   Location{City: r.text()},
	}
	switch i % 7 {
	case 0:
		return "page", c.ReportPageView(ctx, v)
	case 1:
		return "event", c.ReportEvent(ctx, Event{Visit: v, Category: r.text(), Action: r.text(), Name: r.text(), Value: new(r.number())})
	case 2:
		return "search", c.ReportSearch(ctx, Search{Visit: v, Keyword: r.text(), Category: r.text(), Results: new(oneOf(r, 0, 7, -1, 1<<31-1))})
	case 3:
		return "goal", c.ReportGoal(ctx, Goal{Visit: v, ID: oneOf(r, 1, 1, 0, -1), Revenue: new(r.number())})
	case 4:
		return "page", c.ReportProductView(ctx, ProductView{Visit: v, SKU: r.text(), Name: r.text(), Categories: []string{r.text()}, Price: r.number()})
	case 5:
		return "cart", c.ReportCart(ctx, Cart{Visit: v, Items: r.items(), Total: r.number()})
	default:
		return "order", c.ReportOrder(ctx, Order{Visit: v, ID: r.text() + strconv.Itoa(i), Items: r.items(), Total: r.number(), Subtotal: r.number()})
	}
}
