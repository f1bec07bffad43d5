package meta

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
)

// The names of Meta's standard events that [Client.Track] sends.
const (
	ViewContent          = "ViewContent"
	Search               = "Search"
	AddToCart            = "AddToCart"
	AddToWishlist        = "AddToWishlist"
	InitiateCheckout     = "InitiateCheckout"
	Purchase             = "Purchase"
	CompleteRegistration = "CompleteRegistration"
	Contact              = "Contact"
)

// ActionSource is where an event happened.
type ActionSource string

// The sources that Meta takes from a server.
const (
	SourceWebsite         ActionSource = "website"
	SourceEmail           ActionSource = "email"
	SourcePhoneCall       ActionSource = "phone_call"
	SourceChat            ActionSource = "chat"
	SourcePhysicalStore   ActionSource = "physical_store"
	SourceSystemGenerated ActionSource = "system_generated"
	SourceOther           ActionSource = "other"
)

var actionSources = []ActionSource{
	SourceWebsite, SourceEmail, SourcePhoneCall, SourceChat, SourcePhysicalStore, SourceSystemGenerated, SourceOther,
}

// Event is an event in Meta's terms, for [Client.ReportEvent]. Behind the middleware,
// what a website event leaves empty of Page and of User's IP, UserAgent, FBP and
// FBC comes from the request.
type Event struct {
	// Name is that of a standard event, or one of your own. It is required.
	Name string
	// ID lets Meta count the event once; give the browser pixel the same. The
	// default is "order-" and Data.OrderID for a purchase that has one, and
	// random otherwise.
	ID string
	// Time defaults to now. An event becomes a dead letter once it is 7 days old.
	Time time.Time
	// ActionSource defaults to [SourceWebsite].
	ActionSource ActionSource
	// Page gives event_source_url and referrer_url.
	Page event.Page
	// Consent is read as in a tracked event: this vendor needs marketing.
	Consent event.Consent
	// User must hold enough to match a person by, or the event is skipped.
	User UserData
	Data CustomData
	// OptOut keeps the event out of ad optimisation. Meta still gets it.
	OptOut bool
	// LimitedDataUse, if not nil, restricts how Meta may use the event.
	LimitedDataUse *LimitedDataUse

	// These are a tracked event's.
	properties event.Properties
	pixelID    string
}

// LimitedDataUse names the US state whose privacy law applies. The zero value
// has Meta locate the person by their address.
type LimitedDataUse struct {
	// Country is 1 for the United States.
	Country int
	// State is Meta's code, from 1000 for California.
	State int
}

// UserData identifies the person. Values up to ExternalIDs are given in plain
// text, or as the hex SHA-256 of their normal form, and leave the process
// hashed. A value that cannot be used is left out, and the event still goes.
type UserData struct {
	// Emails need one @ and a dotted domain.
	Emails []string
	// Phones are international, or national to Country or the policy's default.
	Phones    []string
	FirstName string
	LastName  string
	City      string
	// State is a region's name or code.
	State    string
	Postcode string
	// Country is an ISO 3166-1 alpha-2 code.
	Country string
	// Gender is "f", "female", "m" or "male".
	Gender string
	// Birthday has the form "1990-03-07" or "19900307".
	Birthday string
	// ExternalIDs are the shop's own ids for the person.
	ExternalIDs []string

	// IP and UserAgent are the person's, and are not hashed.
	IP        string
	UserAgent string
	// FBP and FBC are the cookies _fbp and _fbc. An fbclid in the page's URL
	// replaces an FBC that holds another click.
	FBP, FBC string

	// The rest are sent as they are, under Meta's keys of the same meaning.
	SubscriptionID     string // subscription_id
	FacebookLoginID    int64  // fb_login_id
	LeadID             int64  // lead_id
	AnonID             string // anon_id
	MobileAdvertiserID string // madid
	PageID             string // page_id
	PageScopedUserID   string // page_scoped_user_id
	WhatsAppClickID    string // ctwa_clid
	InstagramAccountID string // ig_account_id
	InstagramScopedID  string // ig_sid
}

func (e *Event) actionSource() ActionSource { return cmp.Or(e.ActionSource, SourceWebsite) }

func (e *Event) validate() error {
	var problems []error
	check := func(ok bool, problem string) {
		if !ok {
			problems = append(problems, errors.New(problem))
		}
	}
	check(strings.TrimSpace(e.Name) != "", "Name is required")
	if !slices.Contains(actionSources, e.actionSource()) {
		problems = append(problems, fmt.Errorf("ActionSource must be one of %s", actionSources))
	}
	if e.Name == Purchase {
		check(e.Data.Value != nil, "Data.Value is required for a purchase")
	}
	if ldu := e.LimitedDataUse; ldu != nil {
		check(ldu.Country == 0 && ldu.State == 0 || ldu.Country == 1 && (ldu.State == 0 || ldu.State >= 1000),
			"LimitedDataUse must be zero, or Country 1 with a State of 0 or from 1000")
	}
	e.Data.validate(check)
	return errors.Join(problems...)
}

// neutral returns the part of e that [event.Policy.Prepare] completes. Of its
// type, only the priority and the default id matter.
func (e *Event) neutral() event.Event {
	n := event.Event{
		Type:     event.ViewItem,
		ID:       e.ID,
		Time:     e.Time,
		Page:     e.Page,
		Consent:  e.Consent,
		Currency: e.Data.Currency,
		Order:    event.Order{ID: e.Data.OrderID},
		Visitor: event.Visitor{
			IP:        e.User.IP,
			UserAgent: e.User.UserAgent,
			Cookies:   map[string]string{cookieFBP: e.User.FBP, cookieFBC: e.User.FBC},
		},
	}
	switch {
	case e.Name == Purchase && strings.TrimSpace(e.Data.OrderID) != "":
		n.Type = event.Purchase
	case e.Name == InitiateCheckout:
		n.Type = event.BeginCheckout
	}
	return n
}
