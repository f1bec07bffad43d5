// Package segment translates the messages of Segment's HTTP tracking protocol into events.
package segment

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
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

// The limits of a batch.
const (
	maxMessages = 10_000
	maxProducts = 50_000
	// maxInheritedBytes bounds the values that the messages take from their batch, summed over the messages.
	maxInheritedBytes = 8 << 20
)

var (
	// ErrTooLarge refuses a batch that is past a limit.
	ErrTooLarge = fmt.Errorf("a batch takes at most %d messages with %d products in all, which may inherit %d MiB in all from its context",
		maxMessages, maxProducts, maxInheritedBytes>>20)
	// ErrIgnored says that a message is valid, but of a type that has no event.
	ErrIgnored = errors.New("the message has no counterpart")
)

// Message is one message, with the batch whose context and integrations it inherits.
type Message struct {
	kind       string // "track", "page" or another of Segment's types
	own, batch *source
	currency   string
}

// ID returns the message's own id, which may be empty.
func (m *Message) ID() string {
	id, _ := newReader(&m.own.fields, &m.batch.fields).find(messageID)
	return text(id)
}

// Messages returns those of a request's body, by index. kind is the type of a single message, or "" for a batch.
func (c Config) Messages(body gjson.Result, kind string) (iter.Seq2[int, *Message], error) {
	if !body.IsObject() {
		return nil, errors.New("the body must be a JSON object")
	}
	purposes, given, batch := c.purposes(), []gjson.Result{body}, new(source)
	if kind == "" {
		batch = newSource(gjson.Parse(object{"context": body.Get("context").Raw, "integrations": body.Get("integrations").Raw}.encode()), purposes)
		var err error
		if given, err = split(body.Get("batch"), batch); err != nil {
			return nil, err
		}
	}
	return func(yield func(int, *Message) bool) {
		for i, message := range given {
			m := &Message{kind: cmp.Or(kind, strings.ToLower(message.Get("type").Str)), own: newSource(message, purposes), batch: batch, currency: cmp.Or(c.Currency, "USD")}
			if !yield(i, m) {
				return
			}
		}
	}, nil
}

// split returns the messages of a batch that is within the limits.
func split(list gjson.Result, batch *source) (messages []gjson.Result, _ error) {
	if !list.IsArray() {
		return nil, errors.New(`the body must have a list named "batch"`)
	}
	inherited, products := batch.size(), int64(0)
	for _, message := range list.ForEach {
		messages, products = append(messages, message), products+message.Get("properties.products.#").Int()
		if len(messages) > maxMessages || products > maxProducts || len(messages)*inherited > maxInheritedBytes {
			return nil, ErrTooLarge
		}
	}
	return messages, nil
}

// source is a message or a batch. Its lists and objects are read here, once, so that a
// batch's are not read again for each message.
type source struct {
	fields
	withheld map[string]bool // by a service's normal name, or "all"
	consent  event.Consent
	// unknownCategories is set if consent is given or refused only to categories that no setting lists.
	unknownCategories bool
	sessionCookies    object
}

func newSource(object gjson.Result, p purposes) *source {
	s := new(source)
	s.collect("", object)
	s.readIntegrations()
	s.readConsent(p)
	s.readGoogleIDs()
	return s
}

// size returns the bytes that a message can inherit.
func (s *source) size() int {
	n := len(s.sessionCookies.encode())
	for _, value := range s.values {
		if value.Type != gjson.JSON {
			n += len(value.Raw)
		}
	}
	return n
}
