package ga4

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

// Google's limits. It silently ignores what exceeds them.
const (
	maxNameChars  = 40
	maxValueChars = 100
	maxURLChars   = 1000
	maxItems      = 200
	maxParams     = 25
	maxItemsBytes = 110_000 // leaves room for the rest in a body of 130,000
	// surelyFittingItems take less than that, even if each of their characters is escaped in 6 bytes.
	surelyFittingItems = 16
)

// hit is a request's body, and a task's payload, so a stored format.
type hit struct {
	ClientID  string  `json:"client_id"`
	UserID    string  `json:"user_id,omitzero"`
	IP        string  `json:"ip_override,omitzero"`
	UserAgent string  `json:"user_agent,omitzero"`
	Consent   consent `json:"consent,omitzero"`
	Events    [1]struct {
		Name   string `json:"name"`
		Micros int64  `json:"timestamp_micros"`
		Params params `json:"params"`
	} `json:"events"`
	// Properties go into the event's parameters when it is sent.
	Properties event.Properties `json:"properties,omitempty"`
	// Visitor and User are the digests of ids that the hit does not hold otherwise, by which
	// an erasure finds it. They are not sent.
	Visitor string `json:"visitor,omitzero"`
	User    string `json:"user,omitzero"`
}

// consent overrides what the shopper told Google's tag. A part that is empty leaves it.
type consent struct {
	UserData        string `json:"ad_user_data,omitzero"`
	Personalization string `json:"ad_personalization,omitzero"`
}

type params struct {
	SessionID   string   `json:"session_id,omitzero"`
	Engagement  int      `json:"engagement_time_msec"`
	Location    string   `json:"page_location,omitzero"`
	Referrer    string   `json:"page_referrer,omitzero"`
	Title       string   `json:"page_title,omitzero"`
	Transaction string   `json:"transaction_id,omitzero"`
	Currency    string   `json:"currency,omitzero"`
	Value       *float64 `json:"value,omitzero"`
	Tax         float64  `json:"tax,omitzero"`
	Shipping    float64  `json:"shipping,omitzero"`
	Discount    float64  `json:"discount,omitzero"`
	Coupon      string   `json:"coupon,omitzero"`
	SearchTerm  string   `json:"search_term,omitzero"`
	Rating      *float64 `json:"rating,omitzero"`
	Items       []item   `json:"items,omitempty"`
}

type item struct {
	ID        string  `json:"item_id"`
	Name      string  `json:"item_name,omitzero"`
	Brand     string  `json:"item_brand,omitzero"`
	Variant   string  `json:"item_variant,omitzero"`
	Category  string  `json:"item_category,omitzero"`
	Category2 string  `json:"item_category2,omitzero"`
	Category3 string  `json:"item_category3,omitzero"`
	Category4 string  `json:"item_category4,omitzero"`
	Category5 string  `json:"item_category5,omitzero"`
	Price     float64 `json:"price"`
	Discount  float64 `json:"discount,omitzero"`
	Quantity  int     `json:"quantity"`
}

// body returns the request, with the properties among the parameters.
func (h hit) body() ([]byte, error) {
	properties, _ := h.Events[0].Params.fit(h.Properties) // Older payloads hold them as the shop gave them.
	h.Properties, h.Visitor, h.User = nil, "", ""
	body, err := json.Marshal(h)
	if err != nil {
		return nil, err
	}
	var extra []byte
	for _, name := range slices.Sorted(maps.Keys(properties)) {
		encoded, err := json.Marshal(properties[name])
		if err != nil {
			return nil, err
		}
		extra = fmt.Appendf(extra, "%q:%s,", name, encoded)
	}
	return slices.Insert(body, gjson.GetBytes(body, "events.0.params").Index+1, extra...), nil
}

// paramNames are those of the fields of params, in order.
var paramNames = func() (names []string) {
	for field := range reflect.TypeFor[params]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		names = append(names, name)
	}
	return names
}()

// fit returns the properties that Google takes beside p, as it takes them, and whether
// it takes them all. One that only repeats a parameter counts as taken.
func (p *params) fit(properties event.Properties) (kept event.Properties, all bool) {
	if len(properties) == 0 {
		return nil, true
	}
	own, room := reflect.ValueOf(p).Elem(), maxParams
	for i := range paramNames {
		if !own.Field(i).IsZero() {
			room--
		}
	}
	kept, all = make(event.Properties, len(properties)), true
	for _, key := range slices.Sorted(maps.Keys(properties)) {
		name, value := nameOf(key), properties[key]
		_, repeated := kept[name]
		_, isNumber := value.Float()
		switch i := slices.Index(paramNames, name); {
		case i >= 0 && !own.Field(i).IsZero():
			all = all && strings.EqualFold(fmt.Sprint(reflect.Indirect(own.Field(i))), value.String())
		case name == "" || name == "items" || repeated || len(kept) == room:
			all = false
		case isNumber:
			kept[name] = value
		default:
			kept[name] = event.Text(cut(value.String(), maxValueChars))
		}
	}
	return kept, all
}

func (h hit) checkAge() error {
	if time.Since(time.UnixMicro(h.Events[0].Micros)) > maxAge {
		return errors.New("the event is older than the 3 days that GA4 takes")
	}
	return nil
}
