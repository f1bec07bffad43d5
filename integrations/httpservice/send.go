package httpservice

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/httpstatus"
	"github.com/postlude-dev/postlude/runner"
)

func (c *Client) send(ctx context.Context, batch []Call) error {
	call, id, secrets := batch[0], messageID(runner.IDs(ctx)[0]), c.secrets.Load()
	body, err := c.encode(call)
	if err != nil {
		return runner.Rejected(err)
	}
	header := secrets.header.Clone()
	header.Set("Idempotency-Key", id)
	if c.form && len(body) > 0 && header.Get("Content-Type") == "" {
		header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	sign(header, secrets.keys, id, time.Now(), body)
	response, err := c.http.Do(ctx, destination.Request{Method: call.Method, URL: call.address(*c.url), Header: header, Body: body, IgnoreBody: true})
	if err != nil {
		return err
	}
	return c.judge(call, response)
}

// encode returns the call's body in the service's format.
func (c *Client) encode(call Call) ([]byte, error) {
	if !c.form || len(call.Body) == 0 {
		return call.Body, nil
	}
	return encodeForm(call.Body)
}

// judge returns the runner's answer for a response.
func (c *Client) judge(call Call, r *destination.Response) error {
	switch {
	case r.OK(), call.Method == http.MethodDelete && (r.Status == http.StatusNotFound || r.Status == http.StatusGone):
		return nil
	case slices.Contains(c.rejects, r.Status):
		return runner.Rejected(r.Describe("rejected", ""))
	}
	answer := r.Err("")
	if httpstatus.Refuses(r.Status) { // A receiver with the wrong secret may answer any 4xx, so the task is retried.
		answer = runner.Failed(r.Describe(cmp.Or(http.StatusText(r.Status), "refused"), ""))
	}
	return &httpstatus.Error{Err: answer, Code: r.Status, Configurable: true, AnyAPI: true}
}
