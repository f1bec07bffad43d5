package sandbox

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// ManagoEvent is an event that Manago took.
type ManagoEvent struct {
	// ID is Manago's eventId.
	ID string
	// Update is true if the event replaces an earlier one with that ID.
	Update bool
	// Email and ContactID name the contact, as the request did.
	Email, ContactID string
	// Type is contactExtEventType, such as "PURCHASE".
	Type string
	// Time, Products, Value, Location and ExternalID are from contactEvent.
	Time                 time.Time
	Products             []string
	Value                float64
	Location, ExternalID string
	// Details holds detail1 to detail20, by number.
	Details map[int]string
	// Raw is the event and its contact, without credentials.
	Raw json.RawMessage
}

const unknownUUID = "00000000-0000-0000-0000-000000000000"

var (
	managoEventTypes = strings.Fields(`PURCHASE CART VISIT PHONE_CALL OTHER RESERVATION CANCELLED ACTIVATION
		MEETING OFFER DOWNLOAD LOGIN TRANSACTION CANCELLATION RETURN SURVEY APP_STATUS APP_TYPE_WEB
		APP_TYPE_MANUAL APP_TYPE_RETENTION APP_TYPE_UPSALE LOAN_STATUS LOAN_ORDER FIRST_LOAN REPEATED_LOAN`)
	managoLocation = regexp.MustCompile(`^[A-Za-z0-9/_.-]*$`)
	uuidForm       = regexp.MustCompile(`^(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
)

func (m *Manago) addEvent(x *exchange, body *object) answer {
	return m.takeEvent(x, body, readManagoEvent(body, false))
}

func (m *Manago) updateEvent(x *exchange, body *object) answer {
	return m.takeEvent(x, body, readManagoEvent(body, true))
}

func (m *Manago) takeEvent(x *exchange, body *object, e ManagoEvent) answer {
	if err := body.end(); err != nil {
		return managoRefuse(x, err)
	}
	take(x, m.Events, e, e.Raw)
	return managoReply{EventID: e.ID}.success()
}

func (m *Manago) addEvents(x *exchange, body *object) answer {
	batch := body.batch("events")
	body.check(len(batch) > 0 && len(batch) <= managoMaxBatch, "events", "must hold 1 to 1000 events")
	if err := body.end(); err != nil {
		return managoRefuse(x, err)
	}
	failed := []string{}
	for _, o := range batch {
		e := readManagoEvent(o, false)
		if err := o.end(); err != nil {
			x.note(err)
			failed = append(failed, cmp.Or(e.ContactID, e.Email))
			continue
		}
		take(x, m.Events, e, e.Raw)
	}
	reply := managoReply{Created: new(len(batch) - len(failed)), Failed: new(len(failed))}
	if !strings.HasPrefix(x.path, "/api/v2/") { // only the older route names them
		reply.FailedContacts = failed
	}
	return reply.success()
}

func readManagoEvent(o *object, update bool) ManagoEvent {
	e := ManagoEvent{Update: update, Raw: o.raw}
	o.check(update || o.has("email") || o.has("contactId"), "email", "or contactId must be set")
	if o.has("email") {
		e.Email = readManagoEmail(o, "email")
	}
	if o.has("contactId") {
		e.ContactID = readManagoID(o, "contactId")
	}
	allow[bool](o, "forceOptIn")

	event := o.child("contactEvent")
	if update {
		e.ID = readManagoID(event, "eventId")
	} else {
		e.ID = uuidOf(rand.Text())
	}
	e.Time = event.millis("date", required[int64](event, "date"))
	e.Type = event.oneOf("contactExtEventType", managoEventTypes...)
	event.check(e.Type != "", "contactExtEventType", "must be set")
	if products := event.text("products", 512); products != "" {
		e.Products = strings.Split(products, ",")
	}
	e.Value = optional[float64](event, "value")
	_, decimals, _ := strings.Cut(strconv.FormatFloat(e.Value, 'f', -1, 64), ".")
	event.check(math.Abs(e.Value) < 1e19 && len(decimals) <= 2, "value", "must have at most 19 digits and 2 decimals")
	e.Location = event.text("location", 36)
	event.check(managoLocation.MatchString(e.Location), "location", "must be letters, digits and /_-.")
	e.ExternalID = event.text("externalId", 255)
	event.text("description", 2048)
	event.text("shopDomain", 255)
	e.Details = make(map[int]string)
	for n := 1; n <= 20; n++ {
		if detail := event.text("detail"+strconv.Itoa(n), 255); detail != "" {
			e.Details[n] = detail
		}
	}
	event.close()
	return e
}

func readManagoID(o *object, key string) string {
	id := required[string](o, key)
	o.check(uuidForm.MatchString(id) && id != unknownUUID, key, "is not known")
	return id
}
