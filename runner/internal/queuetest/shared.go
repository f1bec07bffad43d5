package queuetest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

func ordered(n byte) *backend.Bundle {
	b := Bundle(n)
	b.Ordered = true
	return b
}

func testLog(t *testing.T, q backend.Queue) {
	Put(t, q, ordered(3), ordered(1), ordered(2), Bundle(5))
	heads, err := q.Heads(t.Context(), Service)
	require.NoError(t, err)
	assert.Equal(t, backend.Heads{Queue: Bundle(5).Oldest, Log: Bundle(1).Oldest}, heads)
	entries, err := q.Entries(t.Context(), Service, 2)
	require.NoError(t, err)
	require.Len(t, entries, 2)
	assert.Equal(t, backend.Entry{ID: entries[1].ID, Tasks: 3, Oldest: Bundle(2).Oldest}, entries[1])

	require.NoError(t, q.Delete(t.Context(), Service, []string{entries[0].ID}))
	data, err := q.Fetch(t.Context(), Service, backend.IDs(entries))
	require.NoError(t, err)
	assert.Equal(t, [][]byte{nil, Bundle(2).Data}, data)
	a := Account(t, q)
	assert.Equal(t, backend.Account{Counts: a.Counts, Tasks: 9, Bytes: 3000, Oldest: Bundle(2).Oldest}, a)
}

func testScheduledAndPurge(t *testing.T, q backend.Queue) {
	later := Bundle(1)
	later.Due = time.Now().Add(time.Hour).Truncate(time.Second)
	later.Oldest = later.Due
	Put(t, q, later)
	a := Account(t, q)
	assert.Equal(t, backend.Account{Counts: a.Counts, Scheduled: 3, Bytes: 1000}, a)

	Put(t, q, Bundle(2), ordered(3))
	assert.ElementsMatch(t, [][]byte{later.Data, Bundle(2).Data, Bundle(3).Data}, Purge(t, q))
	assert.Equal(t, backend.Account{Counts: a.Counts}, Account(t, q))
}

func testPurgeSparesLeases(t *testing.T, q backend.Queue) {
	const leased, waiting = backend.PurgeAtOnce + 2, 2 * backend.PurgeAtOnce
	for range leased + waiting {
		Put(t, q, Bundle(1))
	}
	for n := range byte(waiting) {
		Put(t, q, ordered(n/3))
	}
	offers, _ := Consume(t, q, backend.Window{Bundles: leased, Bytes: 1 << 20})
	for range leased {
		Next(t, offers)
	}
	assert.Len(t, Purge(t, q), 2*waiting)
	assert.Equal(t, int64(3*leased), Account(t, q).Tasks)
}

func testForget(t *testing.T, q backend.Queue) {
	advance := func(ttl time.Duration, versions map[string]int64) map[string]int64 {
		latest, err := q.Advance(t.Context(), Service, versions, ttl)
		require.NoError(t, err)
		return latest
	}
	advance(100*time.Hour, map[string]int64{"pinned": 1})
	advance(time.Hour, map[string]int64{"pinned": 7, "plain": 7})
	require.NoError(t, q.Forget(t.Context(), Service, []string{"pinned", "plain", "unknown"}, 2*time.Hour))
	assert.Equal(t, map[string]int64{"pinned": 7, "plain": 2}, advance(time.Hour, map[string]int64{"pinned": 2, "plain": 2}))
}

func testClaims(t *testing.T, q backend.Queue) {
	const at = 1_800_000_000_000
	claim := func(key, owner string, after, window int64) backend.Claim {
		return backend.Claim{Key: key, Owner: owner, TTL: time.Hour, At: at + after, Window: window}
	}
	owners, err := q.Claim(t.Context(), Service, []backend.Claim{
		claim("lease", "a", 0, 0), claim("lease", "b", 5000, 0), claim("lease", "a", 0, 0),
		claim("\x00k", "first", 0, 1000), claim("\x00k", "repeat", 999, 1000), claim("\x00k", "long before", -1000, 1000),
		claim("\x00k", "repeat", 1, 1000), claim("\x00k", "next", 1000, 1000), claim("\x00k", "repeat", 1500, 1000),
	})
	require.NoError(t, err)
	assert.Equal(t, []string{"a", "a", "a", "first", "first", "long before", "first", "next", "next"}, owners)

	require.NoError(t, q.Release(t.Context(), Service, []backend.Claim{claim("lease", "a", 0, 0), claim("\x00k", "first", 0, 0)}))
	owners, err = q.Claim(t.Context(), Service, []backend.Claim{claim("lease", "b", 0, 0), claim("\x00k", "b", 1000, 1000)})
	require.NoError(t, err)
	assert.Equal(t, []string{"b", "next"}, owners)

	owners, err = q.Claim(t.Context(), Service, []backend.Claim{claim("\x00k", "forced", 1000, -1), claim("\x00k", "repeat", 1001, 1000)})
	require.NoError(t, err)
	assert.Equal(t, []string{"forced", "forced"}, owners)
}

func testReserve(t *testing.T, q backend.Queue) {
	for i := range 3 {
		wait, err := q.Reserve(t.Context(), Service, time.Hour)
		require.NoError(t, err)
		assert.InDelta(t, i, wait.Hours(), 0.05)
	}
	for _, c := range []struct{ givenBack, want time.Duration }{{2 * time.Hour, time.Hour}, {5 * time.Hour, 0}} {
		_, err := q.Reserve(t.Context(), Service, -c.givenBack)
		require.NoError(t, err)
		wait, err := q.Reserve(t.Context(), Service, time.Hour)
		require.NoError(t, err)
		assert.InDelta(t, c.want.Hours(), wait.Hours(), 0.05)
	}
}

func testAnnounce(t *testing.T, q backend.Queue) {
	announce := func(process, note string, ttl time.Duration) map[string][]byte {
		notes, err := q.Announce(t.Context(), process, []byte(note), ttl)
		require.NoError(t, err)
		return notes
	}
	announce("killed", "x", time.Millisecond)
	announce("stopped", "y", time.Hour)
	announce("running", "a note", time.Hour)
	assert.Eventually(t, func() bool { return len(announce("stopped", "", 0)) == 1 }, Patience, 10*time.Millisecond)
	assert.Equal(t, map[string][]byte{"running": []byte("a note")}, announce("reader", "", 0))
}

func testHistory(t *testing.T, q backend.Queue) {
	require.NoError(t, q.AppendHistory(t.Context(), "h", []byte("old"), time.Millisecond))
	require.NoError(t, q.AppendHistory(t.Context(), "h", []byte("new \x00"), time.Hour))
	require.NoError(t, q.AppendHistory(t.Context(), "other", []byte("x"), time.Hour))
	assert.EventuallyWithT(t, func(c *assert.CollectT) {
		var blocks []string
		assert.NoError(c, q.ScanHistory(t.Context(), "h", func(b []byte) { blocks = append(blocks, string(b)) }))
		assert.Equal(c, []string{"new \x00"}, blocks)
	}, Patience, 10*time.Millisecond)
}
