package breaker_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestTheLogNamesTheErrorThatOpenedTheBreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		b := get(t, newRegistry(t, breaker.Config{Logger: log.logger()}, breaker.Settings{SlowCall: time.Second}), "api")
		trip(t, b)
		for _, probe := range []func(context.Context) error{
			func(context.Context) error { return &breaker.StatusError{Code: 503} },
			func(context.Context) error { panic("ann@example.com") },
			func(context.Context) error { time.Sleep(2 * time.Second); return nil },
		} {
			pass(5 * time.Minute)
			_ = b.Do(t.Context(), probe)
		}
		assert.Equal(t, []string{
			`level=WARN msg="breaker opened" breaker=api reason=tripped failures=3 cooldown=30s error="the service is down"`,
			`level=WARN msg="breaker reopened" breaker=api reason=probe_failed failures=4 cooldown=1m0s error="HTTP 503 Service Unavailable"`,
			`level=WARN msg="breaker reopened" breaker=api reason=probe_failed failures=5 cooldown=2m0s error="the call panicked"`,
			`level=WARN msg="breaker reopened" breaker=api reason=probe_failed failures=6 cooldown=4m0s error="the call took longer than SlowCall"`,
		}, log.lines("WARN"))
	})
}

func TestTheLoggedErrorHoldsNoSecretOrAddress(t *testing.T) {
	for want, err := range map[string]error{
		`Post "https://api.example:8443/…": refused`: &url.Error{
			Op: "Post", URL: "https://ann:s3@cret@api.example:8443/bot123:abc/send?email=ann", Err: errors.New("refused"),
		},
		`dial redis://cache:6379: refused`:                     errors.New("dial redis://cache:6379: refused"),
		`no contact [hidden]`:                                  errors.New("no contact ann.lee+1@example.com"),
		`bad access_token=[hidden] and "apiKey":"[hidden]"`:    errors.New(`bad access_token=EAAB1 and "apiKey":"k-1"`),
		`refused Bearer [hidden]`:                              errors.New("refused Bearer abc.def"),
		`Error validating access token: the session has ended`: errors.New("Error validating access token: the session has ended"),
		`first line`:                   errors.New("first line\nsecond line"),
		strings.Repeat("é", 300) + "…": errors.New(strings.Repeat("é", 5000)),
	} {
		var log logBuffer
		_ = call(get(t, newRegistry(t, breaker.Config{Logger: log.logger()}, breaker.Settings{Threshold: 1}), "api"), err)
		_, got, _ := strings.Cut(log.lines("opened")[0], " error=")
		assert.Equal(t, strings.Trim(fmt.Sprintf("%q", want), `"`), strings.Trim(got, `"`))
	}
}

func TestABreakerThatIsOffSaysSoAndWarnsOfAFailingService(t *testing.T) {
	for name, settings := range map[string]breaker.Settings{"disabled": {Disabled: true}, "threshold 999999": {Threshold: 999999}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log logBuffer
				b := get(t, newRegistry(t, breaker.Config{Logger: log.logger()}, settings), "api")
				status, err := json.Marshal(b.Status())
				require.NoError(t, err)
				assert.Contains(t, string(status), `"off":true`)

				for range 10 {
					repeat(t, b, 2, errDown)
					repeat(t, b, 1, &breaker.StatusError{Code: 404})
				}
				assert.Empty(t, log.lines(""), "no three failures in a row")
				repeat(t, b, 35, errDown)
				assert.Equal(t, []string{
					`level=WARN msg="calls keep failing, and the breaker is off" breaker=api failures=3 error="the service is down"`,
				}, log.lines(""))
				pass(5 * time.Minute)
				repeat(t, b, 35, errDown)
				assert.Len(t, log.lines(""), 2)
			})
		})
	}
}
