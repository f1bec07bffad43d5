package breaker_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

type lookup struct {
	value string
	stale bool
	err   error
}

func look(c *breaker.Cache[int, string], b *breaker.Breaker, key int, value string, err error) (got lookup) {
	got.value, got.stale, got.err = c.Do(context.Background(), key, func(ctx context.Context) (string, error) {
		return breaker.Call(ctx, b, func(context.Context) (string, error) { return value, err })
	})
	return got
}

func TestCacheServesTheLastGoodAnswerWhenTheCallFailsOrIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{Threshold: 1})
		c := &breaker.Cache[int, string]{MaxAge: time.Minute}
		assert.Equal(t, lookup{value: "old"}, look(c, b, 1, "old", nil))
		assert.Equal(t, lookup{value: "new"}, look(c, b, 1, "new", nil))

		assert.Equal(t, lookup{value: "new", stale: true}, look(c, b, 1, "", errDown))
		assert.Equal(t, lookup{value: "new", stale: true}, look(c, b, 1, "refused", nil))
		require.ErrorIs(t, look(c, b, 2, "refused", nil).err, breaker.ErrOpen)

		pass(time.Minute)
		assert.Equal(t, lookup{err: errDown}, look(c, b, 1, "", errDown))
	})
}

func TestCacheForgetsAnAnswerThatTheServiceWithdrew(t *testing.T) {
	b := local(t, breaker.Settings{})
	c := &breaker.Cache[int, string]{}
	look(c, b, 1, "on sale", nil)
	notFound := &breaker.StatusError{Code: 404}
	assert.Equal(t, lookup{err: notFound}, look(c, b, 1, "", notFound))
	assert.Equal(t, lookup{err: errDown}, look(c, b, 1, "", errDown))
}

func TestCacheClassifiesAnErrorAsItsBreakerDoes(t *testing.T) {
	errGone := errors.New("no such product")
	for _, disabled := range []bool{false, true} {
		b := local(t, breaker.Settings{Disabled: disabled, FailureStatusCodes: []int{401}, Classify: func(err error) breaker.Outcome {
			if errors.Is(err, errGone) {
				return breaker.Success
			}
			return 0
		}})
		c := &breaker.Cache[int, string]{}
		look(c, b, 1, "kept", nil)
		assert.Equal(t, lookup{value: "kept", stale: true}, look(c, b, 1, "", &breaker.StatusError{Code: 401}))
		assert.Equal(t, lookup{err: errGone}, look(c, b, 1, "", errGone))
	}
}

func TestAFreshAnswerComesBeforeTheBreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		c := &breaker.Cache[int, string]{Fresh: time.Second}
		look(c, b, 1, "kept", nil)
		trip(t, b)
		assert.Equal(t, lookup{value: "kept"}, look(c, b, 1, "", nil))
		pass(time.Second)
		assert.Equal(t, lookup{value: "kept", stale: true}, look(c, b, 1, "", nil))
	})
}

func TestCacheDropsTheLeastRecentlyUsed(t *testing.T) {
	c := &breaker.Cache[int, string]{Size: 2}
	look(c, nil, 1, "one", nil)
	look(c, nil, 2, "two", nil)
	look(c, nil, 1, "", errDown)
	look(c, nil, 3, "three", nil)
	assert.Equal(t, "one", look(c, nil, 1, "", errDown).value)
	require.ErrorIs(t, look(c, nil, 2, "", errDown).err, errDown)
}
