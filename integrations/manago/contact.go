package manago

import (
	"context"
	"errors"
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// Contact is a person in Manago. Only Email is required, and an empty field
// leaves Manago's value as it is.
type Contact struct {
	// Email identifies the contact.
	Email string
	// NewEmail replaces Email. It cannot be combined with a change of consent,
	// which might arrive second and so recreate the old contact.
	NewEmail string

	// Name, Phone, Fax and Company are sent as given.
	Name    string
	Phone   string
	Fax     string
	Company string
	// ExternalID is the shop's id of the customer.
	ExternalID string
	State      State
	Address    Address
	// Birthday has the form "1990-03-07", or "03-07" without the year.
	Birthday string
	// Language is a code such as "el".
	Language string

	// Tags are added and RemoveTags removed. Properties are attributes of your own.
	Tags       []string
	RemoveTags []string
	Properties map[string]string

	// EmailSubscription and PhoneSubscription each change one channel. The zero
	// value changes nothing.
	EmailSubscription, PhoneSubscription Subscription
	// DoubleOptIn has Manago ask for a confirmation before an e-mail [OptIn]
	// takes effect.
	DoubleOptIn bool
	// NamedConsents are those of the account that the person gave or withdrew.
	NamedConsents []NamedConsent

	// Async lets Manago answer before it has stored the contact's data.
	Async bool
}

// Address is a postal address.
type Address struct {
	Street, Postcode, City, Province, Country string
}

// State is a contact's relation to the shop.
type State string

// The states of a contact.
const (
	StateCustomer State = "CUSTOMER"
	StateProspect State = "PROSPECT"
	StatePartner  State = "PARTNER"
	StateOther    State = "OTHER"
	StateUnknown  State = "UNKNOWN"
)

var states = []State{"", StateCustomer, StateProspect, StatePartner, StateOther, StateUnknown}

// Subscription is a change to what a contact may be sent. The zero value is no
// change.
type Subscription string

// The changes to a subscription.
const (
	OptIn  Subscription = "opt_in"
	OptOut Subscription = "opt_out"
)

var subscriptions = []Subscription{"", OptIn, OptOut}

// NamedConsent is a person's answer to one of the account's named consents.
type NamedConsent struct {
	// Name is required, and must exist in the account.
	Name string
	// Accepted is false for a consent that was refused or withdrawn.
	Accepted bool
	// OptOut is Manago's flag of that name on the consent.
	OptOut bool
	// Time defaults to the moment of the call to [Client.UpsertContact].
	Time time.Time
	// IP is the address that the person answered from.
	IP string
	// DescriptionID is Manago's id of the wording that the person saw.
	DescriptionID int64
}

// UpsertContact defers creating or updating a contact.
//
// The contact's data, each subscription and each named consent travel as tasks
// of their own. So a later change to one of them supersedes an earlier one that
// still waits, in any process, and takes nothing else with it.
//
// It needs no tracking consent, since it carries the person's own choices. A call
// that withdraws something has high priority. Any other is skipped in a crawler's
// request: mail providers unsubscribe their users through robots.
func (c *Client) UpsertContact(ctx context.Context, contact Contact, opts ...runner.Option) error {
	if !c.Enabled() {
		return nil
	}
	if err := contact.validate(); err != nil {
		return fmt.Errorf("manago: contact: %w", err)
	}
	if contact.withdraws() {
		opts = slices.Concat([]runner.Option{runner.Priority(runner.PriorityHigh)}, opts)
	} else if vendorkit.SkipIfCrawler(ctx, c.lane) {
		return nil
	}
	for _, part := range contact.upsert(time.Now()).split() {
		own := []runner.Option{runner.Alone()}
		if part.key != "" {
			own = append(own, runner.Key(part.key))
		}
		if err := c.lane.Defer(ctx, task{Upsert: &part.upsert}, slices.Concat(opts, own)...); err != nil {
			return err
		}
	}
	return nil
}

func (c *Contact) validate() error {
	_, birthdayOK := birthday(c.Birthday)
	switch {
	case !validEmail(c.Email):
		return errors.New("field Email " + emailRule)
	case c.NewEmail != "" && !validEmail(c.NewEmail):
		return errors.New("field NewEmail " + emailRule)
	case !slices.Contains(states, c.State):
		return errors.New("field State must be one of the State constants")
	case !birthdayOK:
		return errors.New(`field Birthday must be a date such as "1990-03-07" or "03-07"`)
	case !slices.Contains(subscriptions, c.EmailSubscription):
		return errors.New("field EmailSubscription must be OptIn, OptOut or empty")
	case !slices.Contains(subscriptions, c.PhoneSubscription):
		return errors.New("field PhoneSubscription must be OptIn, OptOut or empty")
	case c.NewEmail != "" && (c.EmailSubscription != "" || c.PhoneSubscription != "" || len(c.NamedConsents) > 0):
		return errors.New("field NewEmail cannot be combined with a change of consent")
	}
	named := make(map[string]bool, len(c.NamedConsents))
	for i, consent := range c.NamedConsents {
		if consent.Name == "" || named[consent.Name] {
			return fmt.Errorf("field NamedConsents[%d].Name must be set, and differ from the others", i)
		}
		named[consent.Name] = true
	}
	return nil
}

func (c *Contact) withdraws() bool {
	return c.EmailSubscription == OptOut || c.PhoneSubscription == OptOut ||
		slices.ContainsFunc(c.NamedConsents, func(c NamedConsent) bool { return !c.Accepted || c.OptOut })
}

const emailRule = "must be an e-mail address of at most 254 characters, 64 before the @"

func validEmail(email string) bool {
	parsed, err := mail.ParseAddress(email)
	return err == nil && parsed.Address == email && len(email) <= 254 && strings.LastIndexByte(email, '@') <= 64
}

// birthday returns date in Manago's form, and whether it is a date or empty.
func birthday(date string) (string, bool) {
	for _, layout := range []string{"", time.DateOnly, "01-02"} {
		if _, err := time.Parse(layout, date); err == nil {
			return strings.ReplaceAll(date, "-", ""), true
		}
	}
	return "", false
}

// key returns the runner's key for one aspect of a contact, who is known by an
// e-mail address or an id, or no key if who is empty. Tasks in the queue depend
// on its form.
func key(aspect, who string) string {
	if who == "" {
		return ""
	}
	return aspect + "\x00" + strings.ToLower(who)
}
