package manago

import "github.com/postlude-dev/postlude/runner"

// about returns the contact that a task names. Manago's id of a contact, from its cookie, counts as a visitor's id.
func (t task) about() (s runner.Shopper) {
	if u := t.Upsert; u != nil {
		s = runner.Shopper{Emails: []string{u.Contact.Email, u.NewEmail}, Phones: []string{u.Contact.Phone}, UserIDs: []string{u.Contact.ExternalID}}
	}
	if e := t.Event; e != nil {
		s.Emails, s.VisitorIDs = append(s.Emails, e.Email), []string{e.ContactID}
	}
	return s
}
