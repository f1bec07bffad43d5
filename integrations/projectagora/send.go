package projectagora

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

// task is one call: an order, or the id of an ad that was shown or clicked. Its
// JSON is a stored format.
type task struct {
	Order      *order `json:"order,omitzero"`
	Impression string `json:"impression,omitzero"`
	Click      string `json:"click,omitzero"`
}

func (c *Client) send(ctx context.Context, batch []task) error {
	switch t := batch[0]; {
	case t.Order != nil:
		return c.sendOrder(ctx, *t.Order)
	case t.Impression != "":
		return c.sendBilled(ctx, "/v1/resource/first-i/", t.Impression)
	case t.Click != "":
		return c.sendBilled(ctx, "/v1/resource/second-c/", t.Click)
	default:
		return runner.Rejected(errors.New("the task holds no order, impression or click"))
	}
}

func (c *Client) sendOrder(ctx context.Context, o order) error {
	req, err := post(c, "/v1/orders", map[string][]order{"orders": {o.forAccount(c.teamID, c.prefix)}})
	if err != nil {
		return runner.Rejected(err)
	}
	resp, err := c.http.Do(ctx, req)
	if err != nil {
		return err
	}
	_, err = decode[struct{}](resp)
	return err
}

func (c *Client) sendBilled(ctx context.Context, path, adID string) error {
	segment, err := destination.PathSegment(adID)
	if err != nil {
		return runner.Rejected(err)
	}
	resp, err := c.http.Do(ctx, destination.Request{Method: http.MethodGet, URL: c.base + path + segment, Header: *c.header.Load()})
	switch {
	case err != nil:
		return err
	case resp.OK():
		return resp.WebPageErr()
	case resp.Status/100 == 3:
		// The answer to a billed call is not documented, and may be a redirect.
		return runner.Unsure(resp.Describe("redirect not followed", ""))
	case (resp.Status == http.StatusNotFound || resp.Status == http.StatusGone) && !isOwn(resp):
		// The id may be wrong, or the URL. The task waits, and spends its own attempts.
		return breaker.Mark(refusal(resp), breaker.Neutral)
	case resp.Status == http.StatusNotFound, resp.Status == http.StatusGone:
		// The id comes from a shopper's browser, and must not open the breaker.
		return runner.Rejected(resp.Describe("unknown ad", message(resp)))
	default:
		return refusal(resp)
	}
}

func post[T any](c *Client, path string, body T) (destination.Request, error) {
	data, err := json.Marshal(body)
	return destination.Request{URL: c.base + path, Header: *c.header.Load(), Body: data}, err
}

// decode judges resp by its status, and reads the body of a success.
func decode[T any](resp *destination.Response) (T, error) {
	if !resp.OK() {
		return *new(T), refusal(resp)
	}
	return destination.Decode[T](resp)
}

// refusal blames the task only if the answer is the vendor's own.
func refusal(resp *destination.Response) error {
	if isOwn(resp) {
		return resp.Err(message(resp))
	}
	return resp.ForeignErr(message(resp))
}

func isOwn(resp *destination.Response) bool { return json.Valid(resp.Body) && message(resp) != "" }

// message returns the text of a refusal, which may be an object, a quoted string
// or plain.
func message(resp *destination.Response) string {
	var quoted string
	if json.Unmarshal(resp.Body, &quoted) == nil {
		return quoted
	}
	var object struct {
		Message string `json:"message"`
		Details []struct {
			Message string `json:"message"`
		} `json:"additionalInfo"`
	}
	if json.Unmarshal(resp.Body, &object) == nil {
		parts := []string{object.Message}
		for _, detail := range object.Details {
			parts = append(parts, detail.Message)
		}
		return strings.Join(parts, "; ")
	}
	if resp.WebPageErr() != nil {
		return ""
	}
	return string(resp.Body)
}
