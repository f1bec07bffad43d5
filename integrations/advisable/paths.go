package advisable

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/destination"
)

// Paths holds a template for each operation: a path, and maybe a query. An empty
// field selects the default in its comment, which is assumed unless it says
// otherwise.
//
// A placeholder stands for a whole segment of the path or a whole value of the
// query. A parameter whose placeholder is empty is left out, and one with
// {item_ids} is repeated for each id. Reports can use {user_id} and {item_id};
// lookups also {item_ids}, {count}, {algorithm}, {recommendation_id} and
// {interaction_type}.
type Paths struct {
	CreateUser string // POST /v1/users/ (the path is documented)
	UpdateUser string // PUT /v1/users/ (documented)

	View         string // POST /v1/views
	CartAddition string // POST /v1/cart-additions
	Purchase     string // POST /v1/purchases
	Bookmark     string // POST /v1/bookmarks
	Rating       string // POST /v1/ratings

	// Interactions is GET /v1/users/{user_id}/{interaction_type} (documented). The
	// type is the last segment of that interaction's own path, above.
	Interactions string

	ItemsToUser    string // GET /v1/recommendations/users/{user_id}/items/?count={count}&algorithm={algorithm}
	ItemsToItem    string // GET /v1/recommendations/items/{item_id}/items/?count={count}&user_id={user_id}
	UsersToItem    string // GET /v1/recommendations/items/{item_id}/users/?count={count}
	BoughtTogether string // GET /v1/recommendations/fbt/items/?ids={item_ids}&count={count} (path and ids are documented)
	Categories     string // GET /v1/recommendations/users/{user_id}/categories/?count={count}
	Popular        string // GET /v1/recommendations/popular/items/?count={count}
	More           string // GET /v1/recommendations/{recommendation_id}/more/?count={count}
}

// The placeholders of a template.
const (
	argUser           = "{user_id}"
	argItem           = "{item_id}"
	argItems          = "{item_ids}"
	argCount          = "{count}"
	argAlgorithm      = "{algorithm}"
	argRecommendation = "{recommendation_id}"
	argType           = "{interaction_type}"
)

// literalForm matches what may stand in a template between its separators.
var literalForm = regexp.MustCompile(`^([\w.~,:@+\[\]-]|%[[:xdigit:]]{2})*$`)

// resolve fills in the defaults, and checks each template.
func (p *Paths) resolve() error {
	report := []string{argUser, argItem}
	lookup := []string{argUser, argItem, argItems, argCount, argAlgorithm, argRecommendation, argType}
	const recommendations = "/v1/recommendations"
	var problems []error
	for _, f := range []struct {
		name     string
		template *string
		known    []string
		fallback string
	}{
		{"CreateUser", &p.CreateUser, report, "/v1/users/"},
		{"UpdateUser", &p.UpdateUser, report, "/v1/users/"},
		{"View", &p.View, report, "/v1/views"},
		{"CartAddition", &p.CartAddition, report, "/v1/cart-additions"},
		{"Purchase", &p.Purchase, report, "/v1/purchases"},
		{"Bookmark", &p.Bookmark, report, "/v1/bookmarks"},
		{"Rating", &p.Rating, report, "/v1/ratings"},
		{"Interactions", &p.Interactions, lookup, "/v1/users/{user_id}/{interaction_type}"},
		{"ItemsToUser", &p.ItemsToUser, lookup, recommendations + "/users/{user_id}/items/?count={count}&algorithm={algorithm}"},
		{"ItemsToItem", &p.ItemsToItem, lookup, recommendations + "/items/{item_id}/items/?count={count}&user_id={user_id}"},
		{"UsersToItem", &p.UsersToItem, lookup, recommendations + "/items/{item_id}/users/?count={count}"},
		{"BoughtTogether", &p.BoughtTogether, lookup, recommendations + "/fbt/items/?ids={item_ids}&count={count}"},
		{"Categories", &p.Categories, lookup, recommendations + "/users/{user_id}/categories/?count={count}"},
		{"Popular", &p.Popular, lookup, recommendations + "/popular/items/?count={count}"},
		{"More", &p.More, lookup, recommendations + "/{recommendation_id}/more/?count={count}"},
	} {
		*f.template = cmp.Or(*f.template, f.fallback)
		if err := checkTemplate(*f.template, f.known); err != nil {
			problems = append(problems, fmt.Errorf("field Paths.%s %w", f.name, err))
		}
	}
	return errors.Join(problems...)
}

func checkTemplate(template string, known []string) error {
	if !strings.HasPrefix(template, "/") {
		return errors.New("must start with /")
	}
	path, query, _ := strings.Cut(template, "?")
	parts := strings.Split(path, "/")
	for param := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(param, "=")
		if !literalForm.MatchString(name) {
			return errors.New("has a parameter whose name is not plain text")
		}
		parts = append(parts, value)
	}
	for _, part := range parts {
		if !literalForm.MatchString(part) && !slices.Contains(known, part) {
			return fmt.Errorf("has a part that is neither plain text nor one of %s", strings.Join(known, ", "))
		}
	}
	return nil
}

// args holds the values of placeholders.
type args map[string][]string

// expand fills in a checked template. No value can change the shape of the path.
func expand(template string, values args) (string, error) {
	path, query, _ := strings.Cut(template, "?")
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		if !strings.HasPrefix(segment, "{") {
			continue
		}
		var err error
		if segments[i], err = destination.PathSegment(strings.Join(values[segment], ",")); err != nil {
			return "", fmt.Errorf("%s in the path %w", segment, err)
		}
	}

	var params []string
	for param := range strings.SplitSeq(query, "&") {
		name, placeholder, _ := strings.Cut(param, "=")
		if param != "" && !strings.HasPrefix(placeholder, "{") {
			params = append(params, param)
		}
		for _, value := range values[placeholder] {
			if value != "" {
				params = append(params, name+"="+url.QueryEscape(value))
			}
		}
	}
	if path = strings.Join(segments, "/"); len(params) > 0 {
		path += "?" + strings.Join(params, "&")
	}
	return path, nil
}

// of returns the template of an interaction, or "" for an unknown type.
func (p *Paths) of(t InteractionType) string {
	return map[InteractionType]string{
		View: p.View, CartAddition: p.CartAddition, Purchase: p.Purchase, Bookmark: p.Bookmark, Rating: p.Rating,
	}[t]
}

// lastSegment returns "views" for "/v1/views/?a=b".
func lastSegment(template string) string {
	path, _, _ := strings.Cut(template, "?")
	path = strings.TrimRight(path, "/")
	return path[strings.LastIndexByte(path, '/')+1:]
}
