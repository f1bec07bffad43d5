package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"maps"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

type sandboxCmd struct {
	Addr  string `default:"127.0.0.1:8490" placeholder:"HOST:PORT" help:"The loopback address to listen on (default: ${default})."`
	Quiet bool   `help:"Do not print what the fake vendors take."`
}

func (*sandboxCmd) Help() string {
	return `Prints the variables that point at the fake vendors, as a .env file, and serves until SIGTERM or Ctrl-C. What they take and what they refuse goes to standard error.

A PUT to a vendor's /_fault switches it to hang, reset, lose-answer, server-error, throttle, garbage, refuse-credentials or healthy.

Examples:

  worker sandbox > sandbox.env
  worker --env-file sandbox.env
  curl -X PUT -d hang http://127.0.0.1:8490/meta/_fault`
}

func (c *sandboxCmd) Run(ctx context.Context, env *environment) error {
	out := log.New(env.Stderr, "", log.Ltime)
	cfg := sandbox.Config{Addr: c.Addr}
	if !c.Quiet {
		cfg.OnRecord = func(vendor, kind string, record json.RawMessage) {
			out.Printf("%s took %s: %s", vendor, kind, printableJSON(record))
		}
	}
	box, err := sandbox.Start(cfg)
	if err != nil {
		return err
	}
	defer box.Close()
	for _, vendor := range box.Vendors() {
		vendor.Calls.Observe(func(call sandbox.Call) {
			for _, problem := range call.Problems {
				out.Printf("%s found a problem: %s", vendor.Name(), printable(problem))
			}
		})
	}

	vars := box.Env()
	var file strings.Builder // written at once, as a reader may be waiting for it
	for _, name := range slices.Sorted(maps.Keys(vars)) {
		fmt.Fprintf(&file, "%s=%s\n", name, vars[name])
	}
	if _, err := fmt.Fprint(env.Stdout, file.String()); err != nil {
		return err
	}
	out.Print("The fake vendors are up. Ctrl-C stops them.")
	<-ctx.Done()
	return nil
}
