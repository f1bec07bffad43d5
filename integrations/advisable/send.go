package advisable

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// task is one call: a user to create or update, or an interaction of some type.
// Its JSON is a stored format.
type task struct {
	Create      *user           `json:"createUser,omitzero"`
	Update      *user           `json:"updateUser,omitzero"`
	Type        InteractionType `json:"type,omitzero"`
	Interaction *interaction    `json:"interaction,omitzero"`
}

func (c *Client) send(ctx context.Context, batch []task) error {
	t := batch[0]
	req, err := c.requestFor(t)
	if err != nil {
		return runner.Rejected(err)
	}
	resp, err := c.http.Do(ctx, req)
	switch {
	case err != nil:
		return err
	case resp.OK():
		return resp.WebPageErr()
	case resp.Status == http.StatusConflict && t.Create != nil:
		return nil // the user exists, perhaps from an attempt whose answer was lost
	case vendorkit.NoSuchPath(resp):
		// One path is guessed wrongly, or the vendor does not know the item or user
		// yet. The task is worth retrying, but must not open the breaker.
		return breaker.Mark(runner.Failed(resp.Describe("unknown path, user or item", message(resp))), breaker.Neutral)
	case message(resp) == "":
		return resp.ForeignErr("")
	default:
		return resp.Err(message(resp))
	}
}

func (c *Client) requestFor(t task) (destination.Request, error) {
	switch {
	case t.Create != nil:
		return report(c, http.MethodPost, c.paths.CreateUser, args{argUser: {t.Create.ID}}, t.Create)
	case t.Update != nil:
		return report(c, http.MethodPut, c.paths.UpdateUser, args{argUser: {t.Update.ID}}, t.Update)
	case t.Interaction != nil && t.Type.valid():
		in := t.Interaction
		return report(c, http.MethodPost, c.paths.of(t.Type), args{argUser: {in.UserID}, argItem: {in.ItemID}}, in)
	default:
		return destination.Request{}, errors.New("the task holds no user or known interaction")
	}
}

func report[T any](c *Client, method, template string, values args, body T) (destination.Request, error) {
	req, err := c.request(method, template, values)
	if err == nil {
		req.Body, err = json.Marshal(body)
	}
	return req, err
}

func (c *Client) request(method, template string, values args) (destination.Request, error) {
	path, err := expand(template, values)
	return destination.Request{Method: method, URL: c.base + path, Header: *c.header.Load()}, err
}

// message returns the text of a refusal, if it is under one of the usual keys.
func message(resp *destination.Response) string {
	var refusal struct{ Detail, Message, Error string }
	_ = json.Unmarshal(resp.Body, &refusal) // a key of another type is left empty
	return cmp.Or(refusal.Detail, refusal.Message, refusal.Error)
}

// decode judges the answer to a lookup by its status, and reads the body of a
// success.
func decode[T any](resp *destination.Response) (T, error) {
	if !resp.OK() {
		return *new(T), resp.Err(message(resp))
	}
	value, err := destination.Decode[T](resp)
	if err != nil && json.Valid(resp.Body) {
		return value, unexpected(resp)
	}
	return value, err
}

// unexpected is the error for JSON of another form than we assume. The vendor
// is up, so its reports must keep flowing.
func unexpected(resp *destination.Response) error {
	return breaker.Mark(resp.Describe("the answer does not have the form that this client assumes", ""), breaker.Neutral)
}
