package segment

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

// Event translates the message. changes lists what the translation itself assumed or left out.
func (m *Message) Event() (_ event.Event, changes []event.Change, _ error) {
	kind := event.PageView
	switch m.kind {
	case "page":
	case "track":
		name, _ := newReader(&m.own.fields, &m.batch.fields).find(eventName)
		kind = cmp.Or(types[normal(name.Str)], event.Custom)
	case "identify", "screen", "group", "alias":
		return event.Event{}, nil, ErrIgnored
	default:
		return event.Event{}, nil, errors.New("type must be track, page, identify, screen, group or alias")
	}

	t := m.translation(kind)
	e, err := t.event(true)
	if t.hasGoods && !isOrder(kind) && !isAboutProduct(kind) {
		// The spec does not define this event's properties, so its "value" may be no amount.
		if err == nil {
			_, err = event.Policy{}.Prepare(e, nil)
		}
		if err != nil {
			t = m.translation(kind)
			e, err = t.event(false)
		}
	}
	return e, t.changes, err
}

// translation builds the JSON of a message's event, so that values are read by the same rules on every route.
type translation struct {
	reader
	message  *Message
	kind     event.Type
	hasGoods bool // The event has a currency, an amount or items.
	changes  []event.Change
}

func (m *Message) translation(kind event.Type) *translation {
	return &translation{reader: newReader(&m.own.fields, &m.batch.fields), message: m, kind: kind}
}

func (t *translation) change(field, reason string) {
	if change := (event.Change{Field: field, Reason: reason}); !slices.Contains(t.changes, change) {
		t.changes = append(t.changes, change)
	}
}

func (t *translation) event(withGoods bool) (e event.Event, _ error) {
	o := object{"type": quote(string(t.kind)), "time": t.take(timestamp).Raw, "source": t.source(), "visitor": t.visitor().encode()}
	if t.kind != event.Purchase { // The order's own id also merges an order that is tracked twice.
		o["id"] = t.take(messageID).Raw
	}
	t.drop(slices.Concat(optOut, processingOptions))

	// What is taken from here on also stays among a custom event's properties, but for its
	// products: the shop chose those names, and its reports may use them.
	taken := maps.Clone(t.taken)
	o["pixel_event_id"], o["page"] = t.take(pixelEventID).Raw, t.page().encode()
	if withGoods {
		t.addGoods(o)
	}
	switch t.kind {
	case event.Custom:
		o["name"], taken[products[0]] = t.take(eventName).Raw, t.taken[products[0]]
		t.taken = taken
	case event.Refund: // A refund that is tracked twice has two message ids.
		o["id"] = cmp.Or(t.take(refundID).Raw, o["id"])
	case event.Search:
		o["query"] = t.take(query).Raw
	default:
	}
	o["properties"] = t.properties().encode()

	if err := e.UnmarshalJSON([]byte(o.encode())); err != nil {
		return e, err
	}
	if e.Consent = t.message.consent(); t.message.own.unknownCategories || t.message.batch.unknownCategories {
		t.change("consent", "doubtful")
	}
	if e.Currency != "" && !t.has(currency) && e.Value() > 0 {
		t.change("currency", "assumed")
	}
	return e, nil
}

func (t *translation) source() string {
	given := t.take(actionSource)
	source, known := sources[normal(given.Str)]
	if !known && given.Exists() {
		t.change("source", "unusable")
	}
	return quote(string(source))
}

func (t *translation) page() object {
	if t.kind != event.PageView {
		return t.fill(trackedPage)
	}
	t.drop(partsOfURL)
	return t.fill(viewedPage)
}

// The limits of flattening. An event keeps fewer properties, and counts the rest.
const (
	maxDepth      = 3
	maxProperties = 200
	maxNameBytes  = 200
)

// properties returns those that no field has taken. It joins the names of nested ones with "_".
func (t *translation) properties() object {
	o := t.fill(sessionProperties)
	if name, _ := t.find(eventName); normal(name.Str) == "campaigndetails" {
		maps.Copy(o, t.fill(campaignProperties))
	}
	var flatten func(parent, prefix string, from gjson.Result, depth int)
	flatten = func(parent, prefix string, from gjson.Result, depth int) {
		for name, value := range from.ForEach {
			switch path := join(parent, name.Str); {
			case len(o) == maxProperties || len(name.Str) > maxNameBytes:
				t.change("properties", "too_long")
			case t.taken[path], value.Type == gjson.Null, value.Raw == `""` && t.kind != event.Custom:
			case value.IsObject() && depth < maxDepth:
				flatten(path, prefix+name.Str+"_", value, depth+1)
			default:
				o[prefix+name.Str] = value.Raw
			}
		}
	}
	if given := t.own.values["properties"]; given.IsObject() {
		flatten("properties", "", given, 1)
	}
	return o
}
