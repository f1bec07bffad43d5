package manago

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

// noteRefused counts the events that Manago refused in a partly accepted batch.
const noteRefused = "refused_in_batch"

// task is one call to Manago: a contact, an event, or both. Its JSON is a stored
// format. Only a task with just a new event may be deferred without
// [runner.Alone].
type task struct {
	Upsert *upsert      `json:"upsert,omitzero"`
	Event  *eventReport `json:"event,omitzero"`
}

func (t task) check() error {
	if t.Upsert == nil && t.Event == nil {
		return errors.New("the task holds neither a contact nor an event")
	}
	return nil
}

func (c *Client) send(ctx context.Context, batch []task) error {
	if len(batch) > 1 {
		return c.sendEvents(ctx, batch)
	}
	t := batch[0]
	receipt, err := c.sendOne(ctx, t)
	if _, rejected := errors.AsType[rejectionError](err); rejected && t.Event != nil && t.Event.Event.ID != "" {
		// The cart's id may be stale or forged. Its contents still count.
		fresh := *t.Event
		fresh.Event.ID = ""
		receipt, err = c.sendOne(ctx, task{Event: &fresh})
	}
	if err == nil {
		c.receipts.deliver(ctx, receipt, c.lane.Note)
	}
	return err
}

func (c *Client) sendOne(ctx context.Context, t task) (Receipt, error) {
	resp, err := c.api.http.Do(ctx, c.api.requestFor(t))
	if err != nil {
		return Receipt{}, err
	}
	if err := verdict(resp, true); err != nil {
		return Receipt{}, err
	}
	// Manago has said yes: unreadable ids are no reason to send the task again.
	ids, _ := destination.Decode[struct {
		ContactID string `json:"contactId"`
		EventID   string `json:"eventId"`
	}](resp)

	if t.Event == nil {
		return Receipt{Email: cmp.Or(t.Upsert.NewEmail, t.Upsert.Contact.Email), ContactID: ids.ContactID}, nil
	}
	e := t.Event
	if t.Upsert != nil && ids.EventID == "" {
		return Receipt{}, runner.Unsure(resp.Describe("the contact was taken, but the event has no id", ""))
	}
	return Receipt{
		Email: e.Email, ContactID: cmp.Or(ids.ContactID, e.ContactID),
		EventID: cmp.Or(ids.EventID, e.Event.ID), EventType: e.Event.Type, ExternalID: e.Event.ExternalID,
	}, nil
}

func (a *api) requestFor(t task) destination.Request {
	switch {
	case t.Event == nil:
		return a.request("/contact/upsert", encode(t.Upsert))
	case t.Upsert != nil:
		// One call keeps the contact ahead of its event, and leaves no half to
		// repeat. The vendor's plug-in sends orders this way.
		owner := encode(map[string]string{"owner": a.owner})
		return a.request("/integration/upsert", encode(map[string]json.RawMessage{
			"contactUpsertRequest":      join(owner, encode(t.Upsert)),
			"addContactExtEventRequest": join(owner, t.Event.body(a.location)),
		}))
	case t.Event.Event.ID != "":
		return a.request("/v2/contact/updateContactExtEvent", t.Event.body(a.location))
	default:
		// The flag subscribes a new contact, and its default is not known.
		return a.request("/v2/contact/addContactExtEvent", join(t.Event.body(a.location), json.RawMessage(`{"forceOptIn":false}`)))
	}
}

func (c *Client) sendEvents(ctx context.Context, batch []task) error {
	events := make([]json.RawMessage, len(batch))
	for i, t := range batch {
		if t.Upsert != nil || t.Event.Event.ID != "" {
			return runner.Rejected(errors.New("only new events can be batched")) // the runner splits the batch
		}
		events[i] = t.Event.body(c.api.location)
	}
	body := encode(map[string][]json.RawMessage{"events": events})
	resp, err := c.api.http.Do(ctx, c.api.request("/v2/contact/addBatchContactExtEvent", body))
	if err != nil {
		return err
	}
	// The answer does not say which events failed, so whatever its flag, a batch
	// that was taken in part is never sent again.
	taken, counted := takenOf(resp, len(batch))
	if taken > 0 {
		if refused := len(batch) - taken; refused > 0 {
			c.lane.Note(noteRefused, refused)
		}
		return nil
	}
	if err := verdict(resp, true); err != nil || !counted {
		return err
	}
	return runner.Rejected(resp.Describe("no event of the batch was taken", ""))
}

// takenOf returns how many of n events Manago took, if its answer tells.
func takenOf(resp *destination.Response, n int) (taken int, counted bool) {
	counts, _ := destination.Decode[struct {
		Created *int `json:"createdAmount"`
		Failed  int  `json:"failedAmount"`
	}](resp)
	switch {
	case counts.Created != nil:
		return *counts.Created, true
	case counts.Failed > 0:
		return n - counts.Failed, true
	default:
		return 0, false
	}
}
