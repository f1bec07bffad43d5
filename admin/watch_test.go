package admin

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

func TestSamplesCoverTheLastHour(t *testing.T) {
	var s samples
	start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	for second := range int64(7200) {
		ledger := &operate.Ledger{Tasks: runner.Counts{Delivered: second}}
		s.add(operate.Status{Time: start.Add(time.Duration(second) * time.Second), Services: map[string]operate.Service{"mail": {Ledger: ledger}}})
	}
	kept := s.byService["mail"]
	require.Len(t, kept, 360)
	assert.Equal(t, []int64{3600, 7190}, []int64{kept[0].Delivered, kept[359].Delivered})
}

func TestSamplesAreServed(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{})
	f.outage()
	f.send("GET /v1/status", "")
	got := decoded[struct{ Services map[string][]sample }](t, f.send("GET /v1/samples", "")).Services["mail"]
	require.Len(t, got, 1)
	assert.Equal(t, sample{At: got[0].At, Delivered: 2, Failed: 1, Queued: 1}, got[0])
}

func TestAProblemIsNotOverBecauseTheStoreHidesIt(t *testing.T) {
	t.Parallel()
	redis := testserver.Redis(t)
	f := newFixture(t, Config{}, func(cfg *config.Config) { cfg.RedisURL = redis.URL() })
	f.service("mail").kill("no such list", "a")
	await := func(text string) {
		require.Eventually(t, func() bool { return strings.Contains(f.send("GET /v1/status", "").body, text) }, patience, glance)
	}
	await("dead_letters")
	redis.Kill()
	await(`"queueStale":true`)

	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	assert.NotContains(t, string(slices.Concat(f.log.lines...)), `"problem is over","code":"dead_letters"`)
}
