package postlude_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

// A cart reminder is due in an hour. The order's own transaction tracks the purchase,
// and replaces the reminder with a receipt.
func ExampleApp_TrackTx() {
	ctx := context.Background()
	dir, _ := os.MkdirTemp("", "shop")
	defer os.RemoveAll(dir)
	db, _ := sql.Open("sqlite", filepath.Join(dir, "shop.db")+"?_pragma=busy_timeout(60000)")
	defer db.Close()
	_, _ = db.ExecContext(ctx, "CREATE TABLE orders (id text)")
	vendors, _ := sandbox.Start(sandbox.Config{})
	defer vendors.Close()
	fakes, _ := config.Load(vendors.Env())

	app, _ := postlude.New(ctx, &config.Config{Matomo: fakes.Matomo, DataDir: dir, OutboxURL: "sqlite:" + filepath.Join(dir, "shop.db"), Quiet: true})
	defer app.Shutdown(ctx) //nolint:errcheck // See the example of Open.
	mailed := make(chan string, 1)
	mail, _ := runner.Register(app.Runner, runner.Service[string]{Name: "mail", Send: func(_ context.Context, batch []string) error {
		mailed <- batch[0]
		return nil
	}})

	// The shopper fills a cart.
	tx, _ := db.BeginTx(ctx, nil)
	_ = mail.DeferTxWith(ctx, tx, "reminder", runner.Key("cart-77"), runner.After(time.Hour))
	_ = tx.Commit()

	// The shopper pays.
	tx, _ = db.BeginTx(ctx, nil)
	_, _ = tx.ExecContext(ctx, "INSERT INTO orders VALUES ('1042')")
	_ = app.TrackTx(ctx, tx, event.Event{Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "1042", Total: 59.9}})
	_ = mail.DeferTxWith(ctx, tx, "receipt", runner.Supersedes("cart-77"))
	fmt.Println("commit:", tx.Commit())

	orders, _ := vendors.Matomo.Entries.Wait(ctx, 1)
	fmt.Println("Matomo has order", orders[0].OrderID, "and the shopper has the", <-mailed)
	// Output:
	// commit: <nil>
	// Matomo has order 1042 and the shopper has the receipt
}
