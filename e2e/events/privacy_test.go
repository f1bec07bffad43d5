package events

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
)

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

// anyCase returns s as it is, in capitals or in lower case.
func anyCase(r *rand.Rand, s string) string {
	return pick(r, s, strings.ToUpper(s), strings.ToLower(s))
}

func anyNo(r *rand.Rand) string {
	return pick(r, `false`, `0`, `""`, `"0"`, anyCase(r, pick(r, `"false"`, `"No"`, `" off"`, `"Denied"`)))
}

var (
	analyticsVendors = []string{"ga4", "matomo"}
	marketingVendors = []string{"advisable_ai", "manago", "meta", "our-crm", "project_agora"}
	vendorNames      = map[string][]string{
		"ga4": {
			"GA4", "GA4_V2", "Google Analytics 4", "Google Analytics 4 Cloud", "Google Analytics 4 Web", "Google Analytics 4 (GA4)",
			"googleAnalytics4", "Actions Google Analytic 4", "Actions Google Analytics 4", "Google Analytics",
		},
		"meta":   {"meta", "FB Pixel", "fb_conversions", "Facebook Pixel", "FACEBOOK_CONVERSIONS", "Facebook Conversions API (Actions)", "Meta Pixel"},
		"matomo": {"Matomo", "Piwik"}, "manago": {"manago", "SALESmanago"}, "project_agora": {"Project Agora"},
		"advisable_ai": {"Advisable", "advisable_ai"}, "our-crm": {"our-crm", "Our CRM"},
	}
)

// anyRefusal returns a refusal as members of a message or a batch, and the vendors that it covers.
func anyRefusal(r *rand.Rand) (members string, covered []string) {
	covered, own, other := analyticsVendors, pick(r, "Analytics", "Performance", "Statistics", "C0002"), "C0004"
	google := "analytics_storage"
	if r.IntN(2) == 0 {
		covered, own, other = marketingVendors, pick(r, "Advertising", "Marketing", "Targeting", "C0004"), "C0002"
		google = pick(r, "ad_storage", "ad_user_data")
	}
	own = anyCase(r, own)
	if r.IntN(3) == 0 {
		vendor := pick(r, slices.Concat(analyticsVendors, marketingVendors)...)
		choice := fmt.Sprintf(`"integrations":{"All":true,%q:%s}`, anyCase(r, pick(r, vendorNames[vendor]...)), anyNo(r))
		return pick(r, choice, `"context":{`+choice+`}`), []string{vendor}
	}
	return pick(r,
		fmt.Sprintf(`"context":{"consent":{"categoryPreferences":{%q:%s,%q:true}}}`, own, pick(r, anyNo(r), "null"), other),
		fmt.Sprintf(`"context":{"consent":{%q:{%q:"granted"}}}`, pick(r, "categoryPreferences", "category_preferences"), other),
		fmt.Sprintf(`"context":{"consent":{%q:%s}}`, pick(r, own, google), anyNo(r)),
		fmt.Sprintf(`"context":{"consentManagement":{"deniedConsentIds":`+pick(r, `["C0003","%s"]`, `{"2":"%s"}`, `{"%s":"x"}`, `",C0003, %s"`)+`}}`, own),
		fmt.Sprintf(`"context":{"consentManagement":{"deniedConsentIds":[%q],"allowedConsentIds":[%[1]q,%q]}}`, own, other),
		fmt.Sprintf(`"context":{"consentManagement":{"allowedConsentIds":["C0001",%q]}}`, other),
		fmt.Sprintf(`"integrations":{"GA4":{"consents":{%q:"DENIED"}}}`, google),
	), covered
}

func TestEverySpellingOfARefusalHolds(t *testing.T) {
	r, s := rand.New(rand.NewPCG(27, 1)), newShop(t)
	want := map[string][]string{} // the orders that each vendor must get, and no others
	for n := range 200 {
		id := fmt.Sprint("o", n)
		members, covered := anyRefusal(r)
		order := `{"type":"track","event":"Order Completed","anonymousId":"a-1","userId":"` + id + `","properties":{"order_id":"` + id + `","products":[{"id":"A","price":5}]},
			"context":{"ip":"203.0.113.7","userAgent":"` + firefox + `","page":{"url":"https://shop.example/t"},"traits":{"email":"` + id + `@mail.example"}}}`
		switch purpose := "analytics"; r.IntN(5) {
		case 0:
			if covered = analyticsVendors; r.IntN(2) == 0 {
				purpose, covered = "marketing", marketingVendors
			}
			s.ingest(purchase(t, fmt.Sprintf(`"consent":{%q:%s},"order":{"id":%q},"items":[{"sku":"A","price":5}],"visitor":{"id":"a-1","user_id":%[3]q,"email":"%[3]s@mail.example"}`,
				anyCase(r, purpose), anyNo(r), id)))
		case 1:
			s.batch(members, order)
		case 2: // A batch's grant does not undo the message's refusal.
			s.batch(`"integrations":{"All":true},"context":{"consent":{"categoryPreferences":{"C0002":true,"C0004":true}}}`, merged(t, order, members))
		default:
			s.batch("", merged(t, order, members))
		}
		for vendor := range vendorNames {
			if !slices.Contains(covered, vendor) {
				want[vendor] = append(want[vendor], id)
			}
		}
	}
	s.finish()

	got := map[string][]string{}
	for vendor, path := range map[string]string{
		"ga4": "GA4.#.events.0.params.transaction_id", "matomo": "Matomo.#.ec_id.0", "meta": "Meta.#.custom_data.order_id", "our-crm": "CRM.#.data.order.id",
	} {
		for _, id := range s.got().Get(path).Array() {
			got[vendor] = append(got[vendor], id.Str)
		}
	}
	for _, e := range s.Sandbox.Manago.Events.All() {
		got["manago"] = append(got["manago"], e.ExternalID)
	}
	for _, o := range s.Sandbox.ProjectAgora.Orders.All() {
		got["project_agora"] = append(got["project_agora"], o.ID)
	}
	for _, i := range s.Sandbox.Advisable.Interactions.All() {
		got["advisable_ai"] = append(got["advisable_ai"], i.UserID)
	}
	for vendor := range vendorNames {
		assert.ElementsMatch(t, want[vendor], got[vendor], vendor)
	}
}

// rows is a transaction that keeps the bodies of the outbox rows that are written in it.
type rows []string

func (r *rows) ExecContext(_ context.Context, _ string, args ...any) (sql.Result, error) {
	*r = append(*r, fmt.Sprintf("%s", args[0]))
	return driver.ResultNoRows, nil
}

func TestARequiredConsentHoldsWhateverTheRelaysPolicy(t *testing.T) {
	database := filepath.Join(t.TempDir(), "shop.db")
	require.NoError(t, os.WriteFile(database, nil, 0o600))
	strict, relay := newShop(t, "APP_TRACK_REQUIRE_CONSENT", "true", "APP_OUTBOX_URL", "sqlite:"+database), newShop(t)
	var written rows
	require.NoError(t, strict.TrackTx(t.Context(), &written, event.Event{Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "1", Total: 5}}))
	arrival{want: `skipped.[meta,matomo] [{"no_consent":1},{"no_consent":1}]`}.check(t, relay, relay.ingest(written[0]))
}

// texts returns every text that v holds and that its owner can set.
func texts(v reflect.Value) (all []reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		if v.CanSet() && v.Type() == reflect.TypeFor[string]() {
			return []reflect.Value{v}
		}
	case reflect.Struct:
		for _, field := range v.Fields() {
			all = append(all, texts(field)...)
		}
	case reflect.Slice:
		for i := range v.Len() {
			all = append(all, texts(v.Index(i))...)
		}
	default:
	}
	return all
}

func TestNoAddressOrPhoneReachesGA4(t *testing.T) {
	r, s := rand.New(rand.NewPCG(27, 2)), newShop(t, "APP_META_ENABLED", "false", "APP_MATOMO_ENABLED", "false", "APP_MANAGO_ENABLED", "false",
		"APP_PROJECT_AGORA_ENABLED", "false", "APP_ADVISABLE_AI_ENABLED", "false", "APP_OUR_CRM_EVENTS", "login")
	// Each holds "maria" or ends in 00001, like nothing else in a hit.
	personal := func() string {
		email := pick(r, "maria", "maria.p+shop", "o'maria", "μαρία_maria", `"maria p"`) + "@" + pick(r, "mail.example", "a-1.co.example", "παράδειγμα.ελ")
		text := pick(r, email, anyCase(r, email), strings.ReplaceAll(email, "@", pick(r, "%40", "%2540", "&#64;", "＠")), url.QueryEscape(email),
			pick(r, "+30 690 000 0001", "+44 (0)7700 900001", "%2B447700900001", "6900000001", "690-000-0001"))
		return pick(r, "", "for ", "<", "https://shop.example/u/", "https://shop.example/?to=", strings.Repeat("x", 90)+" ") + text + pick(r, "", ">", "/orders", ", thanks")
	}
	const events = 400
	for n := range events {
		e := event.Event{
			Type: event.Type(pick(r, "purchase", "search", "custom")), Name: "Quiz", Query: "mug", Currency: "EUR", Order: event.Order{ID: fmt.Sprint(n), Total: 5},
			Items: []event.Item{{SKU: "a", Categories: []string{"Home"}}}, Properties: event.Properties{personal(): event.Number(1), "note": event.Text(personal())},
			Visitor: event.Visitor{Cookies: map[string]string{"_ga": "GA1.1." + personal()}},
		}
		for _, text := range texts(reflect.ValueOf(&e).Elem()) {
			if r.IntN(3) == 0 {
				text.SetString(personal())
			}
		}
		e.ID, e.Currency, e.Visitor.Phone = fmt.Sprint("e", n), "EUR", "+306900000001"
		require.NoError(t, s.Track(t.Context(), e))
	}
	require.NoError(t, s.Runner.Flush(t.Context()))
	s.finish()

	assert.Greater(t, len(s.ga4.Hits()), events*9/10)
	leak := regexp.MustCompile(`(?i)maria|0[ _-]?0001\b`)
	numbers := regexp.MustCompile(`"timestamp_micros":\d+`)
	for _, hit := range s.ga4.Hits() {
		require.NotRegexp(t, leak, numbers.ReplaceAllString(string(hit), ""))
	}
}
