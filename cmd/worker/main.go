// Worker drains Postlude's queue, takes events over HTTP from applications in
// any language, and gives operators a dashboard and commands. See
// docs/worker.md, or run it with --help.
package main

import (
	_ "github.com/go-sql-driver/mysql" // for mysql:// stores
	_ "github.com/jackc/pgx/v5/stdlib" // for postgres:// stores

	"github.com/postlude-dev/postlude/worker"
)

// version is set by -ldflags "-X main.version=v1.2.3", for builds outside git.
var version string

func main() { worker.Main(worker.Options{Version: version}) }
