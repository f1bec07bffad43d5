package sandbox

import (
	"crypto/sha1"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"sync"
)

const (
	managoClientID = "sandbox-client"
	managoSecret   = "sandbox-manago-secret"
	managoOwner    = "owner@shop.example"
	managoMaxBatch = 1000

	// managoCombinedRoute takes a contact and an event, each with its own owner.
	managoCombinedRoute = "POST /api/integration/upsert"
)

// Manago is a fake of API v2 of Manago (SALESmanago): contacts, events and
// recommendations. It refuses with 200 and "success":false, and takes the valid
// events of a batch while counting the others as failed.
//
// A contact's id follows from its e-mail address. Any UUID passes for the id of
// a contact or an event, except the one of all zeros, which is unknown.
type Manago struct {
	*Vendor
	// Contacts has every upsert.
	Contacts *Log[ManagoContact]
	// Events has every event added or updated.
	Events *Log[ManagoEvent]

	routes map[string]func(*exchange, *object) answer

	contactsMu sync.Mutex
	known      idSet // contact ids
}

func newManago(origin string, cfg *Config) *Manago {
	m := &Manago{Contacts: newLog[ManagoContact]("contact", cfg), Events: newLog[ManagoEvent]("event", cfg)}
	m.Vendor = newVendor("manago", origin, cfg, m.receive, map[string]string{
		"CLIENT_ID": managoClientID, "API_SECRET": managoSecret, "OWNER": managoOwner, "LOCATION": "sandbox",
	})
	m.routes = map[string]func(*exchange, *object) answer{
		"POST /api/contact/upsert":                     m.upsert,
		"POST /api/contact/batchupsert":                m.upsertBatch,
		"POST /api/contact/batchupsertv2":              m.upsertBatch,
		"POST /api/contact/hasContact":                 m.hasContact,
		"POST /api/contact/addContactExtEvent":         m.addEvent,
		"POST /api/v2/contact/addContactExtEvent":      m.addEvent,
		"POST /api/v2/contact/updateContactExtEvent":   m.updateEvent,
		"POST /api/contact/batchAddContactExtEvent":    m.addEvents,
		"POST /api/v2/contact/addBatchContactExtEvent": m.addEvents,
		managoCombinedRoute:                            m.upsertWithEvent,
		"POST /api/recommendation/lastViewed":          m.recommendBy("contactUuid"),
		"POST /api/recommendation/purchasedByContact":  m.recommendBy("smClient"),
		"POST /api/recommendation/purchasedTogether":   m.recommendBy("productId"),
		"POST /api/recommendation/mostPurchased":       m.recommendBy(""),
	}
	return m
}

// managoReply is the envelope, with the fields of every operation.
type managoReply struct {
	Success bool     `json:"success"`
	Message []string `json:"message"`

	ContactID      string            `json:"contactId,omitzero"`
	ContactIDs     map[string]string `json:"contactIds,omitzero"`
	Result         *bool             `json:"result,omitzero"`
	RequestID      int64             `json:"requestId,omitzero"`
	EventID        string            `json:"eventId,omitzero"`
	Created        *int              `json:"createdAmount,omitzero"`
	Failed         *int              `json:"failedAmount,omitzero"`
	FailedContacts []string          `json:"failedContacts,omitzero"`
}

func (r managoReply) success() answer {
	r.Success, r.Message = true, []string{}
	return jsonAnswer(http.StatusOK, r)
}

func managoRefuse(x *exchange, problem error) answer {
	return x.refuse(jsonAnswer(http.StatusOK, managoReply{Message: []string{problem.Error()}}), problem)
}

func (m *Manago) receive(x *exchange) answer {
	operation, ok := m.routes[x.route()]
	if !ok {
		return x.refuse(statusAnswer(http.StatusNotFound), x.unknownRoute())
	}
	if !x.sentJSON() {
		return x.refuse(statusAnswer(http.StatusUnsupportedMediaType), errNotJSON)
	}
	if !strings.Contains(x.Header.Get("Accept"), "application/json") {
		return x.refuse(statusAnswer(http.StatusNotAcceptable), errors.New("the Accept header must name application/json"))
	}
	body := readObject("", x.body)
	if err := body.err(); err != nil {
		return x.refuse(statusAnswer(http.StatusBadRequest), err)
	}

	clientID, key := optional[string](body, "clientId"), optional[string](body, "apiKey")
	sum := sha1.Sum([]byte(key + clientID + managoSecret))
	signed := key != "" && optional[string](body, "sha") == hex.EncodeToString(sum[:])
	owner := optional[string](body, "owner")
	owned := owner == managoOwner || owner == "" && x.route() == managoCombinedRoute
	if !x.authorized(clientID == managoClientID && signed && owned) {
		return jsonAnswer(http.StatusOK, managoReply{Message: []string{"Not authenticated"}})
	}
	body.millis("requestTime", required[int64](body, "requestTime"))
	body.trimRaw()
	return operation(x, body)
}

func (m *Manago) upsertWithEvent(x *exchange, body *object) answer {
	part := func(key string) *object {
		o := body.child(key)
		o.check(required[string](o, "owner") == managoOwner, "owner", "is not known")
		o.trimRaw()
		return o
	}
	var c ManagoContact
	var e ManagoEvent
	if body.has("contactUpsertRequest") {
		c = readManagoContact(part("contactUpsertRequest"))
	}
	if body.has("addContactExtEventRequest") {
		o := part("addContactExtEventRequest")
		e = readManagoEvent(o, false)
		o.close()
	}
	body.check(c.ID != "" || e.ID != "", "contactUpsertRequest", "or addContactExtEventRequest must be set")
	if err := body.end(); err != nil {
		return managoRefuse(x, err)
	}
	if c.ID != "" {
		m.store(x, c)
	}
	if e.ID != "" {
		take(x, m.Events, e, e.Raw)
	}
	return managoReply{ContactID: c.ID, EventID: e.ID}.success()
}

// recommendBy returns the operation that recommends for the value of key.
func (m *Manago) recommendBy(key string) func(*exchange, *object) answer {
	return func(x *exchange, body *object) answer {
		required[string](body, "shopName")
		var subject string
		if key != "" {
			subject = jsonScalar(required[json.RawMessage](body, key))
		}
		if err := body.end(); err != nil {
			return managoRefuse(x, err)
		}
		// Ids are numbers where they can be, and there is no envelope.
		ids := []json.RawMessage{}
		for _, sku := range m.pick(x.path+subject, 4, subject) {
			if n, err := strconv.Atoi(sku); err == nil && strconv.Itoa(n) == sku {
				ids = append(ids, encode(n))
			} else {
				ids = append(ids, encode(sku))
			}
		}
		return jsonAnswer(http.StatusOK, map[string][]json.RawMessage{"productIds": ids})
	}
}
