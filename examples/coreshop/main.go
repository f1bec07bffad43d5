// Command coreshop is a marketplace on package core. Its checkout writes a merchant's webhook to
// the outbox, and updates a search index in batches.
//
//	APP_OUTBOX_URL=sqlite:shop.db go run . -search http://127.0.0.1:7700/stock
package main

import (
	"context"
	"database/sql" // core links the driver "sqlite"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/postlude-dev/postlude/core"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "the `address` to listen on")
	file := flag.String("db", "shop.db", "the shop's SQLite `file`, which APP_OUTBOX_URL must name too")
	search := flag.String("search", "http://127.0.0.1:7700/stock", "the `URL` that takes updates of the search index")
	flag.Parse()
	if err := run(*addr, *file, *search); err != nil {
		log.Fatal(err)
	}
}

func run(addr, file, searchURL string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	db, err := openDB(ctx, file)
	if err != nil {
		return err
	}
	defer db.Close()
	app, err := core.Open(ctx)
	if err != nil {
		return err
	}
	server := &http.Server{Addr: addr, ReadHeaderTimeout: 10 * time.Second}
	defer func() {
		ctx, cancel := context.WithTimeout(context.Background(), app.Runner.ShutdownTime())
		defer cancel()
		err = errors.Join(err, server.Shutdown(ctx), app.Shutdown(ctx))
	}()
	shop, err := newShop(app.Runner, db, searchURL)
	if err != nil {
		return err
	}
	server.Handler = app.Middleware(shop.routes())

	failed := make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return nil
	}
}

const schema = `
CREATE TABLE IF NOT EXISTS merchants (name TEXT PRIMARY KEY, webhook_url TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS products (sku TEXT PRIMARY KEY, merchant TEXT NOT NULL REFERENCES merchants, stock INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, sku TEXT NOT NULL REFERENCES products)`

func openDB(ctx context.Context, file string) (*sql.DB, error) {
	db, err := sql.Open("sqlite", file+"?_txlock=immediate&_pragma=busy_timeout(10000)")
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	if _, err := db.ExecContext(ctx, schema); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}
