package sqlguard_test

import (
	"database/sql"
	"fmt"
	"log"

	"modernc.org/sqlite"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlguard"
)

func Example() {
	registry, err := breaker.NewRegistry(breaker.Config{})
	if err != nil {
		log.Panic(err)
	}
	b, err := registry.Get("catalog")
	if err != nil {
		log.Panic(err)
	}
	connector, err := sqlguard.DSN(&sqlite.Driver{}, "/no/such/folder/catalog.db")
	if err != nil {
		log.Panic(err)
	}
	db := sql.OpenDB(sqlguard.New(b, connector, sqlguard.Config{}))
	defer db.Close()

	for range 4 {
		_, err = db.Exec("DELETE FROM carts")
	}
	fmt.Println(err)
	// Output: breaker: "catalog" is open
}
