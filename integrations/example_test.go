package integrations_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/advisable"
)

// A page needs no check for a vendor that is off, or down.
func ExampleAnswer() {
	ctx := context.Background()
	app, err := postlude.New(ctx, &config.Config{}) // no vendor is on
	if err != nil {
		log.Panic(err)
	}
	defer app.Shutdown(ctx) //nolint:errcheck // nothing is left to send

	shelf := func(a integrations.Answer[advisable.Recommendation]) {
		fmt.Println(len(a.Value.IDs), "items; skipped:", a.Skipped, "cause:", a.Err)
	}
	shelf(app.Advisable.Popular(ctx, advisable.Query{Count: 4}))
	// Output: 0 items; skipped: off cause: <nil>
}
