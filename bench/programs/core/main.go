// Command core opens an app with one service, prints a line, and exits.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/core"
	"github.com/postlude-dev/postlude/runner"
)

func main() {
	app, err := core.Open(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	if _, err := runner.Register(app.Runner, runner.Service[string]{Name: "mail", Send: func(context.Context, []string) error { return nil }}); err != nil {
		log.Fatal(err)
	}
	fmt.Println("ready")
}
