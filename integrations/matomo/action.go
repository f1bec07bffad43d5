package matomo

import (
	"errors"
	"math"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/postlude-dev/postlude/event"
)

const (
	maxURLBytes = 4096
	// Matomo cuts a name or URL at maxNameBytes, and fails the batch if that splits a character.
	maxNameBytes           = 1024
	maxSearchCategoryBytes = 200
	maxNumber              = 1e12
)

// action is one kind of entry. None sets ca=1: that parameter fails a whole
// batch wherever Matomo finds no action to go with it.
type action interface {
	// write adds the parameters of the kind, the page's URL among them.
	write(q *query, e *event.Prepared) error
}

type pageView struct{}

func (pageView) write(q *query, e *event.Prepared) error {
	if !hasPage(e.Page) {
		return errors.New("a page view needs an absolute Page.URL or a Page.Title")
	}
	writePage(q, e.Page)
	return nil
}

func hasPage(p event.Page) bool { return p.URL != "" || !isBlank(p.Title) }

func writePage(q *query, p event.Page) {
	writeURL(q, withoutSearch(p.URL))
	q.name("action_name", p.Title)
}

func writeURL(q *query, address string) { q.text("url", fitURL(address)) }

// fitURL leaves a long ASCII URL to Matomo, which reads its campaign before it cuts it.
func fitURL(address string) string {
	if strings.ContainsFunc(address, func(r rune) bool { return r > unicode.MaxASCII }) {
		return fit(address, maxNameBytes)
	}
	return fit(address, maxURLBytes)
}

// searchParameters make Matomo, as set up by default, store a page view as a
// site search instead.
var searchParameters = []string{"q", "query", "s", "search", "searchword", "k", "keyword", "keywords"}

// withoutSearch removes searchParameters from the query and the fragment.
func withoutSearch(address string) string {
	if !strings.ContainsAny(address, "?#") {
		return address
	}
	page, fragment, _ := strings.Cut(address, "#")
	path, params, _ := strings.Cut(page, "?")
	route, routeParams, hasRoute := strings.Cut(fragment, "?")
	if hasRoute {
		fragment = route + prefixed("?", dropSearch(routeParams))
	} else {
		fragment = dropSearch(fragment)
	}
	return path + prefixed("?", dropSearch(params)) + prefixed("#", fragment)
}

func dropSearch(params string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(params, "&"), func(param string) bool {
		name, value, _ := strings.Cut(param, "=")
		name, _ = url.QueryUnescape(name) // "" if malformed, which is no such name
		return value != "" && slices.Contains(searchParameters, strings.TrimSuffix(strings.ToLower(name), "[]"))
	}), "&")
}

func prefixed(prefix, s string) string {
	if s == "" {
		return ""
	}
	return prefix + s
}

// Event is something a visitor did, other than viewing a page.
type Event struct {
	Visit
	// Category and Action are required.
	Category, Action string
	Name             string
	// Value is a number within ±1e12. Nil means not given.
	Value *float64
}

func (a Event) write(q *query, e *event.Prepared) error {
	switch {
	case isBlank(a.Category) || isBlank(a.Action):
		return errors.New("an event needs a Category and an Action")
	case a.Value != nil && !isNumber(*a.Value):
		return errors.New("the Value of an event must be a number within ±1e12")
	}
	writeURL(q, e.Page.URL)
	q.name("e_c", a.Category)
	q.name("e_a", a.Action)
	q.name("e_n", a.Name)
	if a.Value != nil {
		q.number("e_v", *a.Value)
	}
	return nil
}

// Search is a search of the site.
type Search struct {
	Visit
	// Keyword is required. Matomo takes "0" for none.
	Keyword  string
	Category string
	// Results is how many were found. Nil means not given.
	Results *int
}

func (a Search) write(q *query, e *event.Prepared) error {
	switch {
	case !isKeyword(a.Keyword):
		return errors.New(`a search needs a Keyword, other than "0"`)
	case a.Results != nil && (*a.Results < 0 || *a.Results > math.MaxInt32):
		return errors.New("the Results of a search must be from 0 to 2147483647")
	}
	writeURL(q, e.Page.URL)
	q.name("search", a.Keyword)
	q.text("search_cat", fit(a.Category, maxSearchCategoryBytes))
	if a.Results != nil {
		q.number("search_count", float64(*a.Results))
	}
	return nil
}

func isKeyword(s string) bool { return !isBlank(s) && strings.TrimSpace(s) != "0" }

// Goal is the conversion of a goal that exists in Matomo.
type Goal struct {
	Visit
	// ID is the goal's number, from 1.
	ID int
	// Revenue replaces the goal's default. Nil means not given.
	Revenue *float64
}

func (a Goal) write(q *query, e *event.Prepared) error {
	switch {
	case a.ID < 1 || a.ID > math.MaxInt32:
		return errors.New("the ID of a goal must be from 1 to 2147483647")
	case a.Revenue != nil && !isNumber(*a.Revenue):
		return errors.New("the Revenue of a goal must be a number within ±1e12")
	}
	writeURL(q, e.Page.URL)
	q.number("idgoal", float64(a.ID))
	if a.Revenue != nil {
		q.number("revenue", *a.Revenue)
	}
	return nil
}

// isNumber also refuses NaN and the infinities.
func isNumber(f float64) bool { return math.Abs(f) <= maxNumber }
