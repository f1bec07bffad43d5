package main

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/postlude-dev/postlude"
)

// Together these fit in the 30 s that Kubernetes allows after SIGTERM.
const (
	requestsGrace = 10 * time.Second
	tasksGrace    = 15 * time.Second
)

// serve runs the shop until ctx ends, and then stops it without losing a task.
func serve(ctx context.Context, listener net.Listener, handler http.Handler, app *postlude.App) error {
	server := &http.Server{Handler: app.Middleware(handler), ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()

	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
	}

	// The server stops first, since running handlers still defer tasks. Postlude
	// then delivers or queues what is left, even if the server did not stop in time.
	err = errors.Join(err, within(requestsGrace, server.Shutdown))
	return errors.Join(err, within(tasksGrace, app.Shutdown))
}

// within gives stop a fresh deadline: the signal's context has already ended.
func within(grace time.Duration, stop func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	return stop(ctx)
}
