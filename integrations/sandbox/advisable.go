package sandbox

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"time"
)

const (
	advisableAppID  = "sandbox-app"
	advisableSecret = "sandbox-advisable-secret"
)

// Advisable is a fake of Advisable AI: users, interactions and
// recommendations. The vendor does not publish its header names, most of its
// paths or any of its answers, so the fake makes the same assumptions as
// Postlude's client, and passing it proves nothing about them.
type Advisable struct {
	*Vendor
	// Users has every user created or updated.
	Users *Log[AdvisableUser]
	// Interactions has the interactions taken, repeats included.
	Interactions *Log[AdvisableInteraction]
}

// AdvisableUser is a user that Advisable AI took.
type AdvisableUser struct {
	// ID and Name are external_id and name.
	ID, Name string
	// Update is true for an update, false for a creation.
	Update bool
}

// AdvisableInteraction is an interaction that Advisable AI took.
type AdvisableInteraction struct {
	// Kind is "views", "cart-additions", "purchases", "bookmarks" or "ratings".
	Kind string
	// UserID, ItemID and RecommendationID are the ids that were sent.
	UserID, ItemID, RecommendationID string
	// Time is the timestamp, or else the time of arrival.
	Time time.Time
	// Price, Quantity, Rating and Duration are price, amount, value and duration.
	Price    float64
	Quantity int
	Rating   float64
	Duration time.Duration
	// Raw is the whole interaction as it arrived.
	Raw json.RawMessage
}

const advisableKinds = `(views|cart-additions|purchases|bookmarks|ratings)`

var (
	advisableReport = regexp.MustCompile(`^POST /v1/` + advisableKinds + `$`)
	advisableList   = regexp.MustCompile(`^GET /v1/users/([^/]+)/` + advisableKinds + `$`)
	// The recommendations, by what they list. The group is the item they are for.
	advisableItems = regexp.MustCompile(
		`^GET /v1/recommendations/(?:(?:users/[^/]+|items/([^/]+)|fbt|popular)/items|[^/]+/more)/$`)
	advisableUsers      = regexp.MustCompile(`^GET /v1/recommendations/items/[^/]+/users/$`)
	advisableCategories = regexp.MustCompile(`^GET /v1/recommendations/users/[^/]+/categories/$`)
)

func newAdvisable(origin string, cfg *Config) *Advisable {
	a := &Advisable{Users: newLog[AdvisableUser]("user", cfg), Interactions: newLog[AdvisableInteraction]("interaction", cfg)}
	a.Vendor = newVendor("advisable_ai", origin, cfg, a.receive, map[string]string{
		"APP_ID": advisableAppID, "APP_SECRET": advisableSecret,
	})
	return a
}

func advisableError(status int, message string) answer {
	return jsonAnswer(status, map[string]string{"detail": message})
}

func advisableInvalid(x *exchange, problem error) answer {
	return x.refuse(advisableError(http.StatusUnprocessableEntity, problem.Error()), problem)
}

func (a *Advisable) receive(x *exchange) answer {
	if !x.authorized(x.Header.Get("app_id") == advisableAppID && x.Header.Get("app_secret") == advisableSecret) {
		return advisableError(http.StatusUnauthorized, "Invalid app credentials")
	}
	if x.Method != http.MethodGet && !x.sentJSON() {
		return advisableInvalid(x, errNotJSON)
	}

	route := x.route()
	if route == "POST /v1/users/" || route == "PUT /v1/users/" {
		return a.takeUser(x)
	}
	if m := advisableReport.FindStringSubmatch(route); m != nil {
		return a.takeInteraction(x, m[1])
	}
	if m := advisableList.FindStringSubmatch(route); m != nil {
		return a.list(unescape(m[1]), m[2])
	}
	if m := advisableItems.FindStringSubmatch(route); m != nil {
		basket := x.URL.Query()["ids"]
		if x.path == "/v1/recommendations/fbt/items/" && len(basket) == 0 {
			return advisableInvalid(x, errors.New("ids must be set"))
		}
		items := a.pick(x.path, len(a.cfg.Products), append(basket, unescape(m[1]))...)
		return recommend(x, advisableRecommendation{Items: items})
	}
	if advisableUsers.MatchString(route) {
		return recommend(x, advisableRecommendation{Users: []string{"5021", "5022", "5023", "5024"}})
	}
	if advisableCategories.MatchString(route) {
		return recommend(x, advisableRecommendation{Categories: []string{"Home", "Kitchen", "Garden", "Books"}})
	}
	return x.refuse(advisableError(http.StatusNotFound, "Not Found"), x.unknownRoute())
}

func (a *Advisable) takeUser(x *exchange) answer {
	o := readObject("", x.body)
	user := AdvisableUser{ID: required[string](o, "external_id"), Name: optional[string](o, "name"), Update: x.Method == http.MethodPut}
	if err := o.end(); err != nil {
		return advisableInvalid(x, err)
	}
	take(x, a.Users, user, o.raw)
	return jsonAnswer(http.StatusOK, o.raw)
}

func (a *Advisable) takeInteraction(x *exchange, kind string) answer {
	o := readObject("", x.body)
	in := AdvisableInteraction{
		Kind:             kind,
		UserID:           required[string](o, "user_id"),
		ItemID:           required[string](o, "item_id"),
		RecommendationID: optional[string](o, "recommendation_id"),
		Time:             x.now.UTC(),
		Raw:              o.raw,
	}
	if o.has("timestamp") {
		in.Time = o.millis("timestamp", int64(o.number("timestamp")))
	}
	switch kind {
	case "views":
		in.Duration = time.Duration(optional[int64](o, "duration")) * time.Millisecond
	case "cart-additions", "purchases":
		in.Price, in.Quantity = optional[float64](o, "price"), optional[int](o, "amount")
	case "ratings":
		in.Rating = required[float64](o, "value")
		o.check(in.Rating >= 0 && in.Rating <= 5, "value", "must be from 0 to 5")
	}
	if err := o.end(); err != nil {
		return advisableInvalid(x, err)
	}
	take(x, a.Interactions, in, in.Raw)
	return jsonAnswer(http.StatusOK, in.Raw)
}

func (a *Advisable) list(userID, kind string) answer {
	found := []json.RawMessage{}
	for _, in := range a.Interactions.All() {
		if in.UserID == userID && in.Kind == kind {
			found = append(found, in.Raw)
		}
	}
	return jsonAnswer(http.StatusOK, found)
}

type advisableRecommendation struct {
	ID         string   `json:"recommendation_id"`
	Items      []string `json:"items,omitzero"`
	Users      []string `json:"users,omitzero"`
	Categories []string `json:"categories,omitzero"`
}

// recommend answers with as much of r as the caller asked for.
func recommend(x *exchange, r advisableRecommendation) answer {
	count := 4
	if query := x.URL.Query(); query.Has("count") {
		var err error
		if count, err = strconv.Atoi(query.Get("count")); err != nil || count < 1 {
			return advisableInvalid(x, errors.New("count must be a whole number from 1"))
		}
	}
	r.ID = "r-" + rand.Text()[:8]
	for _, list := range []*[]string{&r.Items, &r.Users, &r.Categories} {
		*list = (*list)[:min(count, len(*list))]
	}
	return jsonAnswer(http.StatusOK, r)
}

// unescape decodes a segment of a path that was already parsed once.
func unescape(segment string) string {
	s, _ := url.PathUnescape(segment)
	return s
}
