package manago

import (
	"cmp"
	"reflect"
	"time"
)

// upsert is the body of a contact upsert, less the credentials.
type upsert struct {
	Contact person `json:"contact"`

	// What Manago assumes for a missing flag is unknown, so all four are always
	// sent. Both flags of a channel false leave it unchanged.
	OptIn       bool `json:"forceOptIn"`
	OptOut      bool `json:"forceOptOut"`
	PhoneOptIn  bool `json:"forcePhoneOptIn"`
	PhoneOptOut bool `json:"forcePhoneOptOut"`

	// DoubleOptIn is stated with every e-mail opt-in: where Manago's default is
	// known, it is true.
	DoubleOptIn *bool `json:"useApiDoubleOptIn,omitzero"`

	Consents   []consentDetail   `json:"consentDetails,omitempty"`
	NewEmail   string            `json:"newEmail,omitzero"`
	Birthday   string            `json:"birthday,omitzero"`
	Province   string            `json:"province,omitzero"`
	Language   string            `json:"lang,omitzero"`
	Tags       []string          `json:"tags,omitempty"`
	RemoveTags []string          `json:"removeTags,omitempty"`
	Properties map[string]string `json:"properties,omitempty"`
	Async      bool              `json:"async,omitzero"`
}

type person struct {
	Email      string        `json:"email"`
	Name       string        `json:"name,omitzero"`
	Phone      string        `json:"phone,omitzero"`
	Fax        string        `json:"fax,omitzero"`
	Company    string        `json:"company,omitzero"`
	ExternalID string        `json:"externalId,omitzero"`
	State      State         `json:"state,omitzero"`
	Address    postalAddress `json:"address,omitzero"`
}

type postalAddress struct {
	Street   string `json:"streetAddress,omitzero"`
	Postcode string `json:"zipCode,omitzero"`
	City     string `json:"city,omitzero"`
	Country  string `json:"country,omitzero"`
}

type consentDetail struct {
	Name          string `json:"consentName"`
	Accept        bool   `json:"consentAccept"`
	Date          int64  `json:"agreementDate"`
	IP            string `json:"ip,omitzero"`
	OptOut        bool   `json:"optOut"`
	DescriptionID int64  `json:"consentDescriptionId,omitzero"`
}

// upsert returns the whole of a valid contact as one request.
func (c *Contact) upsert(now time.Time) upsert {
	u := upsert{
		Contact: person{
			Email: c.Email, Name: c.Name, Phone: c.Phone, Fax: c.Fax, Company: c.Company,
			ExternalID: c.ExternalID, State: c.State,
			Address: postalAddress{
				Street: c.Address.Street, Postcode: c.Address.Postcode, City: c.Address.City, Country: c.Address.Country,
			},
		},
		OptIn: c.EmailSubscription == OptIn, OptOut: c.EmailSubscription == OptOut,
		PhoneOptIn: c.PhoneSubscription == OptIn, PhoneOptOut: c.PhoneSubscription == OptOut,
		NewEmail: c.NewEmail, Province: c.Address.Province, Language: c.Language,
		Tags: c.Tags, RemoveTags: c.RemoveTags, Properties: c.Properties, Async: c.Async,
	}
	if u.OptIn {
		u.DoubleOptIn = new(c.DoubleOptIn)
	}
	u.Birthday, _ = birthday(c.Birthday)
	for _, consent := range c.NamedConsents {
		u.Consents = append(u.Consents, consentDetail{
			Name: consent.Name, Accept: consent.Accepted, OptOut: consent.OptOut,
			// Manago's default would be the time of delivery, which may be days later.
			Date: cmp.Or(consent.Time, now).UnixMilli(),
			IP:   consent.IP, DescriptionID: consent.DescriptionID,
		})
	}
	return u
}

// part is a share of an upsert that can be superseded by itself.
type part struct {
	upsert
	key string // empty for the contact's data, which nothing supersedes
}

// split returns the data of u, unless there is none, and then each change of
// consent.
func (u upsert) split() []part {
	email := u.Contact.Email
	bare := upsert{Contact: person{Email: email}}

	var changes []part
	if u.OptIn || u.OptOut {
		change := bare
		change.OptIn, change.OptOut, change.DoubleOptIn = u.OptIn, u.OptOut, u.DoubleOptIn
		// An opt-in may set off a mail before the data has arrived.
		change.Contact.Name, change.Language = u.Contact.Name, u.Language
		changes = append(changes, part{change, key("email", email)})
	}
	if u.PhoneOptIn || u.PhoneOptOut {
		change := bare
		change.PhoneOptIn, change.PhoneOptOut, change.Contact.Phone = u.PhoneOptIn, u.PhoneOptOut, u.Contact.Phone
		changes = append(changes, part{change, key("phone", email)})
	}
	for _, consent := range u.Consents {
		change := bare
		change.Consents = []consentDetail{consent}
		changes = append(changes, part{change, key("consent "+consent.Name, email)})
	}

	data := u
	data.OptIn, data.OptOut, data.PhoneOptIn, data.PhoneOptOut = false, false, false, false
	data.DoubleOptIn, data.Consents = nil, nil
	if len(changes) > 0 && reflect.DeepEqual(data, bare) {
		return changes
	}
	return append([]part{{upsert: data}}, changes...)
}
