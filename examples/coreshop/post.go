package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// post sends JSON, and answers as a service's Send does.
func post[T any](ctx context.Context, to string, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return runner.Rejected(err)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, to, bytes.NewReader(body))
	if err != nil {
		return runner.Rejected(errors.New("the URL is not valid"))
	}
	req.Header.Set("Content-Type", "application/json")
	res, err := http.DefaultClient.Do(req)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err // The operator sees the error, and a webhook's URL may be a secret.
	}
	defer res.Body.Close()
	if res.StatusCode >= http.StatusMultipleChoices {
		return &breaker.StatusError{Code: res.StatusCode} // The runner knows which statuses to retry.
	}
	return nil
}
