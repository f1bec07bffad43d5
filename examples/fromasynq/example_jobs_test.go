package fromasynq_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"
	"time"

	"github.com/postlude-dev/postlude/core"
	"github.com/postlude-dev/postlude/runner"
)

// open returns an app with a data directory of its own, and the outcomes of its tasks.
func open() (_ *core.App, outcomes chan runner.Outcome, stop func()) {
	dir := must(os.MkdirTemp("", "fromasynq"))
	outcomes = make(chan runner.Outcome, 100)
	app := must(core.OpenWith(context.Background(), core.Options{
		Vars:   map[string]string{"APP_DEFERRED_TASK_DATA_DIR": dir},
		Logger: slog.New(slog.DiscardHandler),
		Runner: func(cfg *runner.Config) { cfg.OnOutcome = func(o runner.Outcome) { outcomes <- o } },
	}))
	return app, outcomes, func() {
		check(app.Shutdown(context.Background()))
		check(os.RemoveAll(dir))
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func schedule(ctx context.Context, reports *runner.Lane[time.Time], night time.Time) error {
	return reports.Defer(ctx, night, runner.At(night), runner.Unique(night.Format(time.DateOnly), 72*time.Hour), runner.Durable())
}

func Example_nightlyJob() {
	app, outcomes, stop := open()
	defer stop()
	ctx := context.Background()

	// These nights are in the past, so they are due at once.
	first := time.Date(2024, 3, 1, 3, 0, 0, 0, time.UTC)
	var reports *runner.Lane[time.Time]
	registered := make(chan struct{})
	reports = must(runner.Register(app.Runner, runner.Service[time.Time]{
		Name: "report",
		Send: func(ctx context.Context, nights []time.Time) error {
			<-registered // A queued task may arrive before Register has returned.

			if night := nights[0]; night.Equal(first) { // A real job never stops.
				if err := schedule(ctx, reports, night.AddDate(0, 0, 1)); err != nil {
					return err
				}
			}
			fmt.Println("report of", nights[0].Format(time.DateOnly))
			return nil
		},
	}))
	close(registered)

	for range 2 { // Every process does this as it starts.
		check(schedule(ctx, reports, first))
	}
	fates := map[runner.Fate]int{}
	for range 3 {
		fates[(<-outcomes).Fate]++
	}
	fmt.Println(fates)
	// Unordered output:
	// report of 2024-03-01
	// report of 2024-03-02
	// map[delivered:2 dropped:1]
}

func Example_stepAfterStep() {
	app, outcomes, stop := open()
	defer stop()

	mail := must(runner.Register(app.Runner, runner.Service[string]{
		Name: "mail",
		Send: func(_ context.Context, files []string) error {
			fmt.Println("mailed", files[0])
			return nil
		},
	}))
	invoices := must(runner.Register(app.Runner, runner.Service[string]{
		Name: "invoices",
		Send: func(ctx context.Context, orders []string) error {
			file := "invoice-" + orders[0] + ".pdf"
			fmt.Println("rendered", file)
			return mail.Defer(ctx, file, runner.Durable(), runner.Unique(runner.IDs(ctx)[0], 72*time.Hour))
		},
	}))

	check(invoices.Defer(context.Background(), "1042"))
	<-outcomes
	<-outcomes
	// Output:
	// rendered invoice-1042.pdf
	// mailed invoice-1042.pdf
}
