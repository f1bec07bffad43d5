package event

import (
	"cmp"
	"maps"
	"net/http"
	"time"

	"github.com/tidwall/gjson"
)

// maxBackdating keeps a backdated purchase, with time to spare for an outage, within
// the one day that Matomo allows without a token.
const maxBackdating = 12 * time.Hour

// Context is who placed an order, where, when and with what consent. Save its JSON with the
// order, for the events that a webhook reports later. The PHP client's has the same form.
type Context struct {
	Page    Page      `json:"page,omitzero"`
	Visitor Visitor   `json:"visitor,omitzero"`
	Consent Consent   `json:"consent,omitzero"`
	Time    time.Time `json:"time,omitzero"`
}

// Context returns the context of the shopper's request. What v leaves empty comes from r.
func (p Policy) Context(r *http.Request, v Visitor, consent Consent) Context {
	visit := Prepared{Event: Event{Visitor: v}}
	p.complete(&visit.Page, &visit.Visitor, r, new(changes))
	visit.cleanVisit(new(changes))
	return Context{Page: visit.Page, Visitor: *visit.VisitorWithHashes(), Consent: consent, Time: time.Now().UTC()}
}

// UnmarshalJSON reads the fields as [Event.UnmarshalJSON] does, but keeps all cookies, so
// that c can be saved again.
func (c *Context) UnmarshalJSON(data []byte) error {
	var e Event
	err := e.UnmarshalJSON(data)
	if v := &e.Visitor; v.otherCookies != "" {
		v.Cookies = map[string]string{}
		for name, cookie := range gjson.Parse(v.otherCookies).ForEach {
			v.Cookies[name.Str] = cookie.Str
		}
		v.otherCookies = ""
	}
	*c = Context{e.Page, e.Visitor, e.Consent, e.Time}
	return err
}

// Restore returns e, with what it leaves empty of its page, visitor and consent taken
// from c. A purchase within 12 hours also gets c's time, so that it joins the shopper's
// visit and that visit's campaign.
func (c Context) Restore(e Event) Event {
	if e.Type == Purchase && e.Time.IsZero() && time.Since(c.Time) < maxBackdating {
		e.Time = c.Time
	}
	e.Page = Page{cmp.Or(e.Page.URL, c.Page.URL), cmp.Or(e.Page.Title, c.Page.Title), cmp.Or(e.Page.Referrer, c.Page.Referrer)}
	e.Consent = Consent{
		cmp.Or(e.Consent.Analytics, c.Consent.Analytics), cmp.Or(e.Consent.Marketing, c.Consent.Marketing),
		e.Consent.LimitedDataUse || c.Consent.LimitedDataUse, e.Consent.OptOut || c.Consent.OptOut,
	}

	v, saved := &e.Visitor, c.Visitor.personal()
	for i, f := range v.personal() {
		*f.value = cmp.Or(*f.value, *saved[i].value)
	}
	v.ID, v.UserID, v.IP = cmp.Or(v.ID, c.Visitor.ID), cmp.Or(v.UserID, c.Visitor.UserID), cmp.Or(v.IP, c.Visitor.IP)
	v.UserAgent, v.Language = cmp.Or(v.UserAgent, c.Visitor.UserAgent), cmp.Or(v.Language, c.Visitor.Language)
	if cookies := maps.Clone(c.Visitor.Cookies); cookies != nil {
		maps.Copy(cookies, v.Cookies)
		v.Cookies = cookies
	}
	return e
}
