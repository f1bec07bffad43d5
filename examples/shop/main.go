// Shop is a small web shop that reports to five vendors through Postlude.
//
//	go run ./examples/shop          # shoppers, an outage and a count of what arrived
//	go run ./examples/shop -serve   # browse it, and break the vendors yourself
//
// The files to copy from are shop.go, checkout.go, promotions.go and server.go.
// This one and internal/demo point the shop at local fake vendors. They read no
// APP_* variable, so the example cannot reach a real vendor.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/examples/shop/internal/demo"
)

func main() {
	browse := flag.Bool("serve", false, "stay up for browsing, with the dashboard and a switch for each vendor")
	port := flag.Int("port", 0, "the shop's port on 127.0.0.1 (default: any free one)")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}

	switch err := run(*browse, *port); {
	case errors.Is(err, demo.ErrLost): // the last line says so
		os.Exit(1)
	case err != nil:
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}

func run(browse bool, port int) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)   // a second signal ends the process at once
	signal.Ignore(syscall.SIGPIPE) // clean up even if the output is cut short

	listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port))
	if err != nil {
		return err
	}
	defer listener.Close()

	stage, err := demo.NewStage(os.Stdout, "http://"+listener.Addr().String(), skus())
	if err != nil {
		return err
	}
	defer stage.Close()

	cfg, err := stage.Config(browse)
	if err != nil {
		return err
	}
	app, err := postlude.New(ctx, cfg) // a real shop calls postlude.Open(ctx), which reads APP_*
	if err != nil {
		return err
	}
	if browse {
		return stayUp(ctx, listener, app, stage)
	}
	return play(ctx, listener, app, stage)
}

// play serves the shop for as long as the script runs, and then reports.
func play(ctx context.Context, listener net.Listener, app *postlude.App, stage *demo.Stage) error {
	group, ctx := errgroup.WithContext(ctx)
	serving, stop := context.WithCancel(ctx)
	group.Go(func() error { return serve(serving, listener, newShop(app), app) })
	group.Go(func() error {
		defer stop()
		return stage.Play(ctx, app)
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return stage.Report()
}

// stayUp serves the shop, the switches and the dashboard until ctx ends.
func stayUp(ctx context.Context, listener net.Listener, app *postlude.App, stage *demo.Stage) error {
	mux := http.NewServeMux()
	mux.Handle("/", newShop(app, link{"Vendors", demo.SwitchesPath}, link{"Dashboard", demo.DashboardPath}))
	if err := stage.Mount(mux, app); err != nil {
		return errors.Join(err, app.Shutdown(ctx))
	}
	return serve(ctx, listener, mux, app)
}
