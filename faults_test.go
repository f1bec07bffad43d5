package postlude_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

func TestAnEventThatOneVendorsQueueRefusesReachesEachVendorOnce(t *testing.T) {
	box := vendors(t)
	cfg, _ := settings(t, box.Env())
	cfg.MaxQueueBytes = 5000
	app := start(t, cfg)
	meta, err := app.Breakers.Get("meta")
	require.NoError(t, err)
	require.NoError(t, meta.ForceOpen(t.Context(), "test", ""))
	status := func(service string) runner.Counts {
		s, err := app.Runner.Status(t.Context())
		require.NoError(t, err)
		return s.Services[service].Tasks
	}
	track := func(id string) error {
		e := purchase
		e.Type, e.ID, e.Page.URL = event.BeginCheckout, id, "https://shop.example/"+id
		defer require.Eventually(t, func() bool { return status("matomo").Queued == 0 }, time.Minute, 10*time.Millisecond)
		return app.Track(t.Context(), e, runner.Durable())
	}
	n := 0
	for ; track(fmt.Sprint("e", n)) == nil; n++ {
		require.Less(t, n, 100)
	}
	refused := fmt.Sprint("e", n)
	for range 4 {
		require.ErrorIs(t, track(refused), runner.ErrUnavailable)
	}
	require.NoError(t, meta.Release(t.Context(), "test", ""))
	require.Eventually(t, func() bool { return status("meta").Queued == 0 }, time.Minute, 10*time.Millisecond)
	require.NoError(t, track(refused))
	require.Eventually(t, func() bool { return status("meta").Queued == 0 }, time.Minute, 10*time.Millisecond)
	assert.Equal(t, []int{n + 1, n + 1}, []int{box.Meta.Events.Total(), box.Matomo.Entries.Total()})
}

func TestARepeatedPurchaseGoesOnlyToMetaUnlessDedupeIsOff(t *testing.T) {
	for dedupe, copies := range map[string]int64{"": 1, "off": 2} {
		box := vendors(t)
		vars := box.Env()
		vars["APP_TRACK_DEDUPE_SECONDS"] = dedupe
		cfg, _ := settings(t, vars)
		app := start(t, cfg)
		e := purchase
		e.Items = []event.Item{{SKU: "mug", Price: 10}, {SKU: "tea", Price: 5}}
		for range 2 {
			require.NoError(t, app.Track(t.Context(), e))
			require.NoError(t, app.Runner.Flush(t.Context()))
		}
		status, err := app.Runner.Status(t.Context())
		require.NoError(t, err)
		delivered := map[string]int64{}
		for name, s := range status.Services {
			delivered[name] = s.Tasks.Delivered
			assert.Equal(t, s.Tasks.Dropped, s.Dropped["duplicate"])
		}
		assert.Equal(t, map[string]int64{"meta": 2, "matomo": copies, "manago": copies, "project_agora": copies, "advisable_ai": 2 * copies}, delivered)
	}
}

func TestARefusalThatIsNotTheVendorsOwnMakesNoDeadLetter(t *testing.T) {
	for _, body := range []string{"<html>Bad Request</html>", `{"error":{"code":5000}}`, ""} {
		firewall := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusBadRequest)
			fmt.Fprint(w, body)
		}))
		vars := vendors(t).Env()
		for name := range vars {
			if strings.HasSuffix(name, "_URL") {
				vars[name] = firewall.URL
			}
		}
		cfg, _ := settings(t, vars)
		app := start(t, cfg)
		require.NoError(t, errors.Join(app.Track(t.Context(), purchase), app.Runner.Flush(t.Context())))
		status, err := app.Runner.Status(t.Context())
		require.NoError(t, err)
		require.Len(t, status.Services, 5)
		for name, s := range status.Services {
			assert.Empty(t, s.Dead, name, body)
			assert.Positive(t, s.Failed, name, body)
		}
		stop(t, app)
		firewall.Close()
	}
}
