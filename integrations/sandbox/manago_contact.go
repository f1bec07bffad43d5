package sandbox

import (
	"crypto/sha1"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"
)

// ManagoContact is an upsert that Manago took.
type ManagoContact struct {
	// ID is the contactId that Manago answered.
	ID string
	// Email, Name, Phone and ExternalID are from the contact itself.
	Email, Name, Phone, ExternalID string
	// OptIn, OptOut, PhoneOptIn and PhoneOptOut are the four force flags.
	OptIn, OptOut, PhoneOptIn, PhoneOptOut bool
	// Tags are those to add.
	Tags []string
	// Raw is the whole upsert, without credentials.
	Raw json.RawMessage
}

var managoEmail = regexp.MustCompile(`^[^@\s]{1,64}@[^@\s.]+(\.[^@\s.]+)+$`)

func (m *Manago) upsert(x *exchange, body *object) answer {
	c := readManagoContact(body)
	if err := body.err(); err != nil {
		return managoRefuse(x, err)
	}
	m.store(x, c)
	return managoReply{ContactID: c.ID}.success()
}

func (m *Manago) upsertBatch(x *exchange, body *object) answer {
	var contacts []ManagoContact
	for _, o := range body.children("upsertDetails") {
		contacts = append(contacts, readManagoContact(o))
	}
	body.check(len(contacts) > 0 && len(contacts) <= managoMaxBatch, "upsertDetails", "must hold 1 to 1000 contacts")
	if !body.has("useApiDoubleOptIn") {
		x.note(fmt.Errorf("%s is left out, and defaults to true in a batch", body.pathOf("useApiDoubleOptIn")))
	}
	allow[bool](body, "useApiDoubleOptIn")
	allow[bool](body, "fireEvents")
	if err := body.end(); err != nil {
		return managoRefuse(x, err)
	}

	ids := make(map[string]string)
	for _, c := range contacts {
		m.store(x, c)
		ids[c.Email] = c.ID
	}
	if strings.HasSuffix(x.path, "v2") {
		return managoReply{RequestID: x.now.UnixMilli()}.success()
	}
	return managoReply{ContactIDs: ids}.success()
}

func (m *Manago) store(x *exchange, c ManagoContact) {
	m.contactsMu.Lock()
	m.known.set(c.ID, true)
	m.contactsMu.Unlock()
	take(x, m.Contacts, c, c.Raw)
}

func (m *Manago) hasContact(x *exchange, body *object) answer {
	id := managoContactID(readManagoEmail(body, "email"))
	if err := body.end(); err != nil {
		return managoRefuse(x, err)
	}
	m.contactsMu.Lock()
	known := m.known.has(id)
	m.contactsMu.Unlock()
	if !known {
		id = ""
	}
	return managoReply{Result: &known, ContactID: id}.success()
}

func readManagoContact(o *object) ManagoContact {
	contact := o.child("contact")
	c := ManagoContact{
		Email:      readManagoEmail(contact, "email"),
		Name:       optional[string](contact, "name"),
		Phone:      optional[string](contact, "phone"),
		ExternalID: optional[string](contact, "externalId"),
		Tags:       optional[[]string](o, "tags"),
		// What Manago does when a flag is left out is not known.
		OptIn:       required[bool](o, "forceOptIn"),
		OptOut:      required[bool](o, "forceOptOut"),
		PhoneOptIn:  required[bool](o, "forcePhoneOptIn"),
		PhoneOptOut: required[bool](o, "forcePhoneOptOut"),
		Raw:         o.raw,
	}
	c.ID = managoContactID(c.Email)
	o.check(!c.OptIn || !c.OptOut, "forceOptIn", "contradicts forceOptOut")
	o.check(!c.PhoneOptIn || !c.PhoneOptOut, "forcePhoneOptIn", "contradicts forcePhoneOptOut")

	allow[string](contact, "fax", "company")
	contact.oneOf("state", "CUSTOMER", "PROSPECT", "PARTNER", "OTHER", "UNKNOWN")
	if contact.has("address") {
		address := contact.child("address")
		allow[string](address, "streetAddress", "zipCode", "city", "country")
		address.close()
	}
	contact.close()

	allow[[]string](o, "removeTags")
	allow[map[string]json.RawMessage](o, "properties")
	allow[string](o, "province", "lang")
	allow[bool](o, "async", "useApiDoubleOptIn")
	if o.has("newEmail") {
		readManagoEmail(o, "newEmail")
	}
	if day := optional[string](o, "birthday"); day != "" {
		_, full := time.Parse("20060102", day)
		_, short := time.Parse("0102", day)
		o.check(full == nil || short == nil, "birthday", "must be yyyyMMdd or MMdd")
	}
	for _, consent := range o.children("consentDetails") {
		readManagoConsent(consent)
	}
	o.close()
	return c
}

func readManagoConsent(o *object) {
	required[string](o, "consentName")
	required[bool](o, "consentAccept")
	allow[bool](o, "optOut")
	allow[int64](o, "consentDescriptionId")
	if o.has("agreementDate") {
		o.millis("agreementDate", optional[int64](o, "agreementDate"))
	}
	ip := optional[string](o, "ip")
	o.check(ip == "" || isBareIP(ip), "ip", "must be an IP address")
	o.close()
}

func readManagoEmail(o *object, key string) string {
	email := required[string](o, key)
	o.check(utf8.RuneCountInString(email) <= 254 && managoEmail.MatchString(email), key, "must be an e-mail address")
	return email
}

func managoContactID(email string) string { return uuidOf(strings.ToLower(email)) }

// uuidOf returns the UUID derived from name.
func uuidOf(name string) string {
	b := sha1.Sum([]byte(name))
	b[6], b[8] = b[6]&0x0f|0x50, b[8]&0x3f|0x80 // version and variant
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
}
