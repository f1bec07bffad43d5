// Package ga4test is a fake of GA4's Measurement Protocol. It follows Google's
// documents, and was never compared with the live service.
package ga4test

import (
	"encoding/json"
	"io"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// The credentials that the fake takes.
const (
	MeasurementID = "G-SANDBOX1"
	APISecret     = "sandbox-ga4-secret"
)

// Fake is an [http.Handler]. Like Google it answers 204 to everything, but it lists
// what Google would ignore or change. The zero value is ready, and safe for concurrent use.
type Fake struct {
	mu       sync.Mutex
	hits     []json.RawMessage
	problems []string
}

// keep is how many hits and problems a fake holds. It forgets the oldest.
const keep = 10_000

// Env returns the variables that point an app at a fake served at url.
func Env(url string) map[string]string {
	return map[string]string{"APP_GA4_ENABLED": "true", "APP_GA4_URL": url, "APP_GA4_MEASUREMENT_ID": MeasurementID, "APP_GA4_API_SECRET": APISecret}
}

// Hits returns the bodies of the requests that had no problem.
func (f *Fake) Hits() []json.RawMessage {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.hits)
}

// Problems returns what was wrong with the others.
func (f *Fake) Problems() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.problems)
}

func (f *Fake) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	const maxBody = 130_000
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBody))
	var c checker
	c.check(r.Method == http.MethodPost && r.URL.Path == "/mp/collect", "no such endpoint")
	c.check(r.URL.Query().Get("measurement_id") == MeasurementID && r.URL.Query().Get("api_secret") == APISecret, "wrong credentials")
	c.check(err == nil && len(body) < maxBody && json.Valid(body), "the body is not JSON of under 130 kB")
	c.hit(gjson.ParseBytes(body))

	f.mu.Lock()
	if f.problems = append(f.problems[max(len(f.problems)-keep, 0):], c...); len(c) == 0 {
		f.hits = append(f.hits[max(len(f.hits)+1-keep, 0):], body)
	}
	f.mu.Unlock()
	w.WriteHeader(http.StatusNoContent)
}

type checker []string

func (c *checker) check(ok bool, problem string) {
	if !ok {
		*c = append(*c, problem)
	}
}

var (
	clientID = regexp.MustCompile(`^[\w.+/=-]+$`)
	name     = regexp.MustCompile(`^[A-Za-z]\w{0,39}$`)
	members  = []string{"client_id", "user_id", "ip_override", "user_agent", "consent", "events", "timestamp_micros", "user_properties", "user_data", "user_location", "device"}
	required = map[string][]string{"purchase": {"transaction_id", "value"}, "refund": {"transaction_id"}, "search": {"search_term"}}
)

func (c *checker) hit(hit gjson.Result) {
	for member := range hit.Map() {
		c.check(slices.Contains(members, member), "unknown member "+member)
	}
	c.check(clientID.MatchString(hit.Get("client_id").Str), "client_id is missing or malformed")
	events := hit.Get("events").Array()
	c.check(len(events) > 0 && len(events) <= 25, "a request has 1 to 25 events")
	for _, e := range events {
		params, at := e.Get("params"), e.Get("timestamp_micros")
		c.check(name.MatchString(e.Get("name").Str), "an event's name is invalid")
		c.check(!at.Exists() || time.Since(time.UnixMicro(at.Int())).Abs() < 72*time.Hour, "timestamp_micros is not within 72 hours")
		c.check(len(params.Map()) <= 25, "an event has over 25 parameters")
		c.check(!params.Get("value").Exists() || params.Get("currency").Exists(), "value needs currency")
		for _, key := range required[e.Get("name").Str] {
			c.check(params.Get(key).String() != "", key+" is required")
		}
		c.params(params)
		items := params.Get("items").Array()
		c.check(len(items) <= 200, "an event has over 200 items")
		for _, item := range items {
			c.check(item.Get("item_id").Str+item.Get("item_name").Str != "", "an item needs an id or a name")
			c.params(item)
		}
	}
}

func (c *checker) params(params gjson.Result) {
	for key, value := range params.Map() {
		limit := 100
		if key == "page_location" {
			limit = 1000
		}
		c.check(name.MatchString(key), "a parameter's name is invalid")
		c.check(key == "items" || value.Type == gjson.Number || value.Type == gjson.String && utf8.RuneCountInString(value.Str) <= limit, key+" is no number or short text")
	}
}
