package sandbox

import (
	"encoding/json"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// MetaEvent is an event that Meta took.
type MetaEvent struct {
	// Name, ID, Time and URL are event_name, event_id, event_time and event_source_url.
	Name, ID string
	Time     time.Time
	URL      string
	// User is user_data by Meta's keys, with a single value as a list of one.
	User map[string][]string
	// Value, Currency, OrderID, Search and Items are from custom_data.
	Value                     float64
	Currency, OrderID, Search string
	Items                     []Item
	// TestCode is the request's test_event_code.
	TestCode string
	// Raw is the whole event as it arrived.
	Raw json.RawMessage
}

// Subcodes of error 100.
const (
	metaBadClickID = 2804001
	metaTooOld     = 2804003
	metaInFuture   = 2804004
	metaNoValue    = 2804009
	metaNoCurrency = 2804010
	metaTooVague   = 2804050
)

const (
	metaMaxAge  = 7 * 24 * time.Hour
	metaMaxSkew = time.Minute
	emptySHA256 = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
)

var (
	metaHashedKeys = []string{"em", "ph", "fn", "ln", "ct", "st", "zp", "country", "ge", "db"}
	metaPlainKeys  = []string{
		"client_ip_address", "client_user_agent", "fbc", "fbp", "subscription_id", "anon_id", "madid",
		"page_id", "page_scoped_user_id", "ctwa_clid", "ig_account_id", "ig_sid",
	}
	// An event whose keys all fit in one of these sets identifies nobody.
	metaVagueKeys = [][]string{
		{"ct", "country", "st", "zp", "ge", "client_user_agent"},
		{"db", "client_user_agent"},
		{"fn", "ge"},
		{"ln", "ge"},
	}
	currencyCode = regexp.MustCompile(`^[A-Za-z]{3}$`)
	sha256Hex    = regexp.MustCompile(`^[0-9a-f]{64}$`)
	metaCookie   = regexp.MustCompile(`^fb\.\d+\.\d+\.[^.]+(\.[^.]+)?$`)
)

// metaReader reads one event, and keeps the subcode of its first error.
type metaReader struct {
	*object
	now     time.Time
	subcode int
}

func (r *metaReader) checkCode(ok bool, subcode int, key, why string) {
	if !ok && r.err() == nil {
		r.subcode = subcode
		r.fail(key, why)
	}
}

func (r *metaReader) event() MetaEvent {
	e := MetaEvent{
		Name: required[string](r.object, "event_name"),
		ID:   optional[string](r.object, "event_id"),
		Time: time.Unix(required[int64](r.object, "event_time"), 0).UTC(),
		URL:  optional[string](r.object, "event_source_url"),
		Raw:  r.raw,
	}
	r.checkCode(r.now.Sub(e.Time) <= metaMaxAge, metaTooOld, "event_time", "is more than 7 days old")
	r.checkCode(e.Time.Sub(r.now) <= metaMaxSkew, metaInFuture, "event_time", "is in the future, or not in seconds")
	allow[string](r.object, "referrer_url")
	allow[bool](r.object, "opt_out")
	r.limitedDataUse()
	e.User = r.user()
	r.customData(&e)

	source := r.oneOf("action_source", "website", "app", "email", "phone_call", "chat", "physical_store", "system_generated", "business_messaging", "other")
	r.check(source != "", "action_source", "must be set")
	if source == "website" {
		r.check(isWebURL(e.URL), "event_source_url", "must be an absolute URL")
		r.check(e.User["client_user_agent"] != nil, "user_data.client_user_agent", "must be set")
	}
	return e
}

func (r *metaReader) limitedDataUse() {
	const key = "data_processing_options"
	options := optional[[]string](r.object, key)
	if len(options) == 0 {
		allow[int](r.object, key+"_country", key+"_state")
		return
	}
	r.check(slices.Equal(options, []string{"LDU"}), key, `must be [] or ["LDU"]`)
	country, state := required[int](r.object, key+"_country"), required[int](r.object, key+"_state")
	r.check(country == 0 || country == 1, key+"_country", "must be 0 or 1")
	r.check(state == 0 || state >= 1000 && state <= 1013, key+"_state", "must be 0, or 1000 to 1013")
}

func (r *metaReader) user() map[string][]string {
	o := r.child("user_data")
	user := make(map[string][]string, len(o.unread))
	for _, key := range o.rest() {
		if values := r.userValues(o, key); len(values) > 0 {
			user[key] = values
		}
	}
	for _, vague := range metaVagueKeys {
		outside := false
		for key := range user {
			outside = outside || !slices.Contains(vague, key)
		}
		r.checkCode(outside, metaTooVague, "user_data", "says too little to match a person")
	}
	return user
}

func (r *metaReader) userValues(o *object, key string) []string {
	switch hashed := slices.Contains(metaHashedKeys, key); {
	case hashed, key == "external_id":
		values := oneOrMany(o, key)
		for _, v := range values {
			o.check(!hashed || sha256Hex.MatchString(v), key, "must be a SHA-256 in lower-case hex")
			o.check(v != "" && v != emptySHA256, key, "must not be empty, or the hash of nothing")
		}
		return values
	case key == "fb_login_id", key == "lead_id":
		return []string{strconv.FormatInt(required[int64](o, key), 10)}
	case slices.Contains(metaPlainKeys, key):
		v := required[string](o, key)
		switch key {
		case "client_ip_address":
			o.check(isBareIP(v), key, "must be an IP address, without a port")
		case "fbc":
			r.checkCode(metaCookie.MatchString(v), metaBadClickID, "user_data.fbc", "must be fb.<index>.<ms>.<click id>")
		case "fbp":
			o.check(metaCookie.MatchString(v), key, "must be fb.<index>.<ms>.<number>")
		case "client_user_agent":
			o.check(!sha256Hex.MatchString(v), key, "must not be hashed")
		}
		return []string{v}
	default:
		o.fail(key, "is not a known field")
		return nil
	}
}

// customData reads the keys that Meta defines; any others are the shop's own.
func (r *metaReader) customData(e *MetaEvent) {
	if e.Name == "Purchase" {
		r.checkCode(r.has("custom_data"), metaNoValue, "custom_data.value", "must be set on a Purchase")
	}
	if !r.has("custom_data") {
		return
	}
	o := r.child("custom_data")
	if e.Name == "Purchase" {
		r.checkCode(o.has("value"), metaNoValue, "custom_data.value", "must be set on a Purchase")
		r.checkCode(o.has("currency"), metaNoCurrency, "custom_data.currency", "must be set on a Purchase")
	}
	e.Value = optional[float64](o, "value")
	if o.has("currency") {
		e.Currency = optional[string](o, "currency")
		o.check(currencyCode.MatchString(e.Currency), "currency", "must be an ISO 4217 code")
	}
	e.OrderID = optional[string](o, "order_id")
	e.Search = optional[string](o, "search_string")
	o.oneOf("content_type", "product", "product_group")
	allow[[]string](o, "content_ids")
	o.number("num_items")
	for _, line := range o.children("contents") {
		e.Items = append(e.Items, Item{
			SKU:      required[string](line, "id"),
			Quantity: required[int](line, "quantity"),
			Price:    optional[float64](line, "item_price"),
		})
		allow[string](line, "brand")
		line.oneOf("delivery_category", "in_store", "curbside", "home_delivery")
	}
}

// oneOrMany reads a string or a list of strings.
func oneOrMany(o *object, key string) []string {
	if strings.HasPrefix(string(o.unread[key]), `"`) {
		return []string{optional[string](o, key)}
	}
	return optional[[]string](o, key)
}

func isWebURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}

func isBareIP(s string) bool {
	ip, err := netip.ParseAddr(s)
	return err == nil && ip.Zone() == ""
}
