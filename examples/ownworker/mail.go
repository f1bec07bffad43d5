package main

import (
	"context"
	"net/http"
	"os"
	"strings"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

// mail is the payload of the service of that name, also in POST /v1/tasks.
type mail struct {
	To string `json:"to"`
}

func registerMail(app *postlude.App) error {
	address := os.Getenv("MAIL_URL")
	_, err := runner.Register(app.Runner, runner.Service[mail]{Name: "mail", Send: func(ctx context.Context, batch []mail) error {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, strings.NewReader(batch[0].To))
		if err != nil {
			return err
		}
		return destination.Verdict(http.DefaultClient.Do(req)) //nolint:bodyclose // Verdict closes it.
	}})
	return err
}
