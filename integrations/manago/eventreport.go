package manago

import (
	"cmp"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

// Manago's limits, in characters.
const (
	maxProducts    = 512
	maxDescription = 2048
	maxText        = 255
)

// eventReport is an event and its contact, as stored. See body for the wire.
type eventReport struct {
	Email     string       `json:"email,omitzero"`
	ContactID string       `json:"contactId,omitzero"`
	Event     contactEvent `json:"contactEvent"`
	// Details is keyed "detail1" to "detail20".
	Details map[string]string `json:"details,omitempty"`
}

type contactEvent struct {
	ID          string      `json:"eventId,omitzero"`
	Date        int64       `json:"date"`
	Type        EventType   `json:"contactExtEventType"`
	Products    *string     `json:"products,omitzero"`
	Value       json.Number `json:"value,omitzero"`
	Location    string      `json:"location,omitzero"`
	Description string      `json:"description,omitzero"`
	ExternalID  string      `json:"externalId,omitzero"`
	ShopDomain  string      `json:"shopDomain,omitzero"`
}

// report returns e within Manago's limits.
func (e *Event) report() *eventReport {
	r := &eventReport{
		Email: e.Email, ContactID: e.ContactID,
		Event: contactEvent{
			ID: e.CartID, Date: cmp.Or(e.Time, time.Now()).UnixMilli(), Type: e.Type, Location: e.Location,
			Description: vendorkit.Cut(e.Description, maxDescription),
			ExternalID:  vendorkit.Cut(e.ExternalID, maxText),
			ShopDomain:  vendorkit.Cut(e.ShopDomain, maxText),
		},
		Details: make(map[string]string, len(e.Details)),
	}
	// An emptied cart and a free order state their zeros.
	isBasket := e.Type == EventCart || e.Type == EventPurchase
	if isBasket || len(e.Products) > 0 {
		r.Event.Products = new(joinWithin(e.Products, ",", maxProducts))
	}
	if isBasket || e.Value != 0 {
		r.Event.Value = json.Number(strconv.FormatFloat(e.Value, 'f', 2, 64))
	}
	for n, detail := range e.Details {
		if detail != "" {
			r.Details["detail"+strconv.Itoa(n)] = vendorkit.Cut(detail, maxText)
		}
	}
	return r
}

// joinWithin joins as many whole values, from the first, as fit in limit
// characters. sep is one character, which no value holds.
func joinWithin(values []string, sep string, limit int) string {
	all := strings.Join(values, sep)
	if vendorkit.Cut(all, limit) == all {
		return all
	}
	return all[:max(strings.LastIndex(vendorkit.Cut(all, limit+1), sep), 0)]
}

// body returns the fields of the request that adds or updates r. location is
// the account's default.
func (r *eventReport) body(location string) json.RawMessage {
	e := r.Event
	e.Location = cmp.Or(e.Location, location)
	body := struct {
		Email     string          `json:"email,omitzero"`
		ContactID string          `json:"contactId,omitzero"`
		Event     json.RawMessage `json:"contactEvent"`
	}{Event: join(encode(e), encode(r.Details))}
	switch {
	case e.ID != "": // an update names the event alone
	case r.ContactID != "":
		body.ContactID = r.ContactID
	default:
		body.Email = r.Email
	}
	return encode(body)
}
