package meta

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/postlude-dev/postlude/event"
)

// What Meta demands of an event, as reasons for a skip.
const (
	skipNoURL           = "no_url"
	skipNoUserAgent     = "no_user_agent"
	skipUnknownCurrency = "unknown_currency"
	skipNoValue         = "no_value"
	skipNoUserData      = "no_user_data"
)

// serverEvent is what a task's payload holds, and so a stored format. It is also what Meta
// gets, but for the two kinds of properties.
type serverEvent struct {
	Name         string       `json:"event_name"`
	Time         int64        `json:"event_time"`
	ID           string       `json:"event_id"`
	ActionSource ActionSource `json:"action_source"`
	URL          string       `json:"event_source_url,omitzero"`
	Referrer     string       `json:"referrer_url,omitzero"`
	OptOut       bool         `json:"opt_out,omitzero"`
	Processing   []string     `json:"data_processing_options,omitzero"`
	LDUCountry   *int         `json:"data_processing_options_country,omitzero"`
	LDUState     *int         `json:"data_processing_options_state,omitzero"`
	User         userData     `json:"user_data"`
	Data         CustomData   `json:"custom_data,omitzero"`
	// Properties is a JSON object, whose members Meta gets in custom_data.
	Properties string `json:"properties,omitzero"`
}

type userData struct {
	Emails      []string `json:"em,omitempty"`
	Phones      []string `json:"ph,omitempty"`
	FirstName   string   `json:"fn,omitempty"`
	LastName    string   `json:"ln,omitempty"`
	City        string   `json:"ct,omitempty"`
	State       string   `json:"st,omitempty"`
	Postcode    string   `json:"zp,omitempty"`
	Country     string   `json:"country,omitempty"`
	Gender      string   `json:"ge,omitempty"`
	Birthday    string   `json:"db,omitempty"`
	ExternalIDs []string `json:"external_id,omitempty"`
	UserAgent   string   `json:"client_user_agent,omitempty"`
	plainIDs
}

// plainIDs are the keys that are not hashed and that each identify a person.
type plainIDs struct {
	IP                 string `json:"client_ip_address,omitempty"`
	FBP                string `json:"fbp,omitempty"`
	FBC                string `json:"fbc,omitempty"`
	SubscriptionID     string `json:"subscription_id,omitempty"`
	FacebookLoginID    int64  `json:"fb_login_id,omitempty"`
	LeadID             int64  `json:"lead_id,omitempty"`
	AnonID             string `json:"anon_id,omitempty"`
	MobileAdvertiserID string `json:"madid,omitempty"`
	PageID             string `json:"page_id,omitempty"`
	PageScopedUserID   string `json:"page_scoped_user_id,omitempty"`
	WhatsAppClickID    string `json:"ctwa_clid,omitempty"`
	InstagramAccountID string `json:"ig_account_id,omitempty"`
	InstagramScopedID  string `json:"ig_sid,omitempty"`
}

// newServerEvent builds the payload of e, with the id, time, page and browser of
// prepared.
func newServerEvent(e *Event, prepared *event.Prepared, defaultCountry string) serverEvent {
	s := serverEvent{
		Name:         e.Name,
		Time:         prepared.Time.Unix(),
		ID:           cmp.Or(e.pixelID, prepared.ID),
		ActionSource: e.actionSource(),
		URL:          prepared.Page.URL,
		Referrer:     prepared.Page.Referrer,
		OptOut:       e.OptOut || prepared.Consent.OptOut,
		User:         hashUser(&e.User, defaultCountry),
		Data:         e.Data,
	}
	if s.Data.Currency != "" {
		s.Data.Currency = prepared.Currency
	}
	if len(e.properties) > 0 {
		text, _ := json.Marshal(e.properties) // Prepare has removed what cannot be encoded.
		s.Properties = string(text)
	}
	ldu := e.LimitedDataUse
	if ldu == nil && prepared.Consent.LimitedDataUse {
		ldu = &LimitedDataUse{} // Meta finds the state by the address.
	}
	if ldu != nil {
		s.Processing, s.LDUCountry, s.LDUState = []string{"LDU"}, new(ldu.Country), new(ldu.State)
	}
	u, v := &e.User, &prepared.Visitor
	s.User.UserAgent = v.UserAgent
	s.User.plainIDs = plainIDs{
		FBP:                browserID(v.Cookies[cookieFBP]),
		FBC:                clickID(v.Cookies[cookieFBC], prepared.Page, prepared.Time),
		SubscriptionID:     u.SubscriptionID,
		FacebookLoginID:    u.FacebookLoginID,
		LeadID:             u.LeadID,
		AnonID:             u.AnonID,
		MobileAdvertiserID: u.MobileAdvertiserID,
		PageID:             u.PageID,
		PageScopedUserID:   u.PageScopedUserID,
		WhatsAppClickID:    u.WhatsAppClickID,
		InstagramAccountID: u.InstagramAccountID,
		InstagramScopedID:  u.InstagramScopedID,
	}
	if !prepared.PrivateIP {
		s.User.IP = v.IP
	} else if s.User.tooBroad() { // Meta needs some key. This one matches nobody, and the event still counts.
		s.User.ExternalIDs = hashUser(&UserData{ExternalIDs: []string{prepared.ID}}, "").ExternalIDs
	}
	return s
}

// lacks returns the reason why Meta would refuse s, or "".
func (s *serverEvent) lacks() string {
	switch {
	case s.ActionSource == SourceWebsite && !isWebURL(s.URL):
		return skipNoURL
	case s.ActionSource == SourceWebsite && s.User.UserAgent == "":
		return skipNoUserAgent
	case s.Name == Purchase && s.Data.Value == nil: // a custom event of that name
		return skipNoValue
	case s.User.tooBroad():
		return skipNoUserData
	}
	return ""
}

func isWebURL(s string) bool {
	scheme, _, _ := strings.Cut(s, "://")
	return strings.EqualFold(scheme, "https") || strings.EqualFold(scheme, "http")
}

// tooBroad reports whether all keys of u fit in one of the four sets that Meta
// refuses to match a person by.
func (u *userData) tooBroad() bool {
	if len(u.Emails)+len(u.Phones)+len(u.ExternalIDs) > 0 || u.plainIDs != (plainIDs{}) {
		return false
	}
	place := cmp.Or(u.City, u.State, u.Postcode, u.Country)
	switch {
	case u.FirstName != "" && u.LastName != "":
		return false
	case u.FirstName != "", u.LastName != "": // {fn, ge} or {ln, ge}
		return cmp.Or(place, u.Birthday, u.UserAgent) == ""
	case u.Birthday != "": // {db, client_user_agent}
		return cmp.Or(place, u.Gender) == ""
	default: // {ct, country, st, zp, ge, client_user_agent}
		return true
	}
}
