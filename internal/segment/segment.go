// Package segment translates the messages of Segment's HTTP tracking protocol into events.
package segment

import (
	"cmp"
	"errors"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

// Config says how to read what a message leaves to the shop's own settings.
type Config struct {
	// Currency is that of an amount that has none. Default USD, as in Segment.
	Currency string
	// These list, with commas between them, the consent categories that allow each purpose.
	AnalyticsCategories, MarketingCategories string
}

// ErrIgnored says that a message is valid, but of a type that has no event.
var ErrIgnored = errors.New("the message has no counterpart")

// Message is one message, with the batch whose context and integrations it inherits.
type Message struct {
	own, batch gjson.Result
	// Type is "track", "page" or another of Segment's.
	Type string
}

// Messages returns those of a request's body. route is "batch", or the type of its single message.
func Messages(body gjson.Result, route string) ([]Message, error) {
	if !body.IsObject() {
		return nil, errors.New("the body must be a JSON object")
	}
	if route != "batch" {
		return []Message{{own: body, Type: route}}, nil
	}
	list := body.Get("batch")
	if !list.IsArray() {
		return nil, errors.New(`the body must have a list named "batch"`)
	}
	// Looking these up in the whole body for each message would take quadratic time.
	shared := gjson.Parse(object{"context": body.Get("context").Raw, "integrations": body.Get("integrations").Raw}.encode())
	var messages []Message
	for _, m := range list.ForEach {
		if len(messages) == MaxMessages {
			return nil, ErrTooMany
		}
		messages = append(messages, Message{own: m, batch: shared, Type: strings.ToLower(m.Get("type").Str)})
	}
	return messages, nil
}

// MaxMessages is the most messages in a batch.
const MaxMessages = 10_000

// ErrTooMany refuses a batch of over MaxMessages.
var ErrTooMany = errors.New("a batch takes at most 10000 messages")

// get returns the first of the paths that has a value, in the message or else in its batch.
func (m Message) get(paths ...string) gjson.Result {
	if found := first(m.own, paths...); found.Exists() {
		return found
	}
	return first(m.batch, paths...)
}

func first(in gjson.Result, paths ...string) gjson.Result {
	for _, path := range paths {
		if found := in.Get(path); found.Type != gjson.Null && found.Raw != `""` {
			return found
		}
	}
	return gjson.Result{}
}

// destinations lists the names by which a message's integrations can mean each vendor, beside its service's name.
var destinations = map[string][]string{
	"meta":          {"facebook", "metaconversions", "metapixel"},
	"matomo":        {"piwik"},
	"manago":        {"salesmanago"},
	"project_agora": {"projectagora"},
	"advisable_ai":  {"advisable"},
}

func isNameOf(service, name string) bool {
	name = strings.NewReplacer(" ", "", "_", "", "-", "").Replace(strings.ToLower(name))
	for _, known := range destinations[service] {
		if strings.HasPrefix(name, known) {
			return true
		}
	}
	return name == strings.ReplaceAll(service, "_", "")
}

// Withholds reports whether the message's integrations keep it from a vendor.
func (m Message) Withholds(service string) bool {
	for _, from := range []gjson.Result{m.own, m.batch} {
		named, withheld := false, false
		for name, choice := range from.Get("integrations").ForEach {
			if isNameOf(service, name.Str) && choice.Type != gjson.Null {
				named, withheld = true, withheld || choice.Type == gjson.False
			}
		}
		if named {
			return withheld
		}
	}
	return m.get("integrations.All", "integrations.all").Type == gjson.False
}

// consent reads the shopper's choices. If there are any, a purpose needs a category
// that is granted, and none that is refused.
func (c Config) consent(m Message) event.Consent {
	preferences := m.get("context.consent.categoryPreferences")
	if !preferences.Exists() {
		return event.Consent{}
	}
	allows := func(categories string) *bool {
		granted, refused := false, false
		for category := range strings.SplitSeq(categories, ",") {
			for name, choice := range preferences.ForEach {
				if strings.EqualFold(name.Str, strings.TrimSpace(category)) {
					granted, refused = granted || choice.Bool(), refused || !choice.Bool()
				}
			}
		}
		return new(granted && !refused)
	}
	return event.Consent{
		Analytics: allows(cmp.Or(c.AnalyticsCategories, "Analytics,Performance,Statistics,C0002")),
		Marketing: allows(cmp.Or(c.MarketingCategories, "Advertising,Marketing,Targeting,C0004")),
	}
}
