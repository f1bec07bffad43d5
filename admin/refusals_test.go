package admin

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/runner"
)

func TestRefusalsNameTheirCommonestRecentCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var shown string
		r := refusals{report: func(p runner.Problem, _ time.Duration) { shown = p.Message }}
		for _, cause := range []string{"items[0].price is negative", "items[7].price is negative", "type is missing"} {
			r.add(cause)
		}
		assert.Contains(t, shown, "3 in all; the commonest cause, of 2, was: items[].price is negative")

		time.Sleep(2 * refusalPeriod)
		r.add(`unknown field "eleni@mail.example" or 6900000001`)
		assert.Contains(t, shown, "1 in all; the commonest cause, of 1, was: unknown field [hidden] or [hidden]")

		for i := range 3 * maxCauses {
			r.add(fmt.Sprint("unknown field f", i))
		}
		assert.Len(t, r.current, maxCauses+1)
	})
}
