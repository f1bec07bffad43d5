package sqlstore_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"time"

	_ "modernc.org/sqlite"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
)

func Example() {
	db, err := sql.Open("sqlite", ":memory:") // a file, to share it among processes
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()
	db.SetMaxOpenConns(1)

	store, err := sqlstore.New(db, sqlstore.Config{Dialect: sqlstore.SQLite})
	if err != nil {
		log.Panic(err)
	}
	registry, err := breaker.NewRegistry(breaker.Config{Store: store, StoreTimeout: 5 * time.Second})
	if err != nil {
		log.Panic(err)
	}
	defer registry.Close()

	b, err := registry.Get("payment-api")
	if err != nil {
		log.Panic(err)
	}
	if err := b.ForceOpen(context.Background(), "ops", "maintenance"); err != nil {
		log.Panic(err)
	}
	var state string
	err = db.QueryRow("SELECT state FROM circuit_breaker_states WHERE name = 'payment-api'").Scan(&state)
	fmt.Println(state, err)
	// Output: open <nil>
}

func ExampleStore_Schema() {
	store, err := sqlstore.New(new(sql.DB), sqlstore.Config{Dialect: sqlstore.Postgres})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(store.Schema())
	// Output:
	// CREATE TABLE IF NOT EXISTS "circuit_breaker_states" (
	// 	name       VARCHAR(100) NOT NULL,
	// 	namespace  VARCHAR(100) NOT NULL DEFAULT '',
	// 	state      VARCHAR(16) NOT NULL,
	// 	failures   BIGINT NOT NULL,
	// 	opened_at  TIMESTAMPTZ,
	// 	updated_at TIMESTAMPTZ NOT NULL,
	// 	expires_at BIGINT,
	// 	data       TEXT NOT NULL,
	// 	PRIMARY KEY (name, namespace)
	// )
}
