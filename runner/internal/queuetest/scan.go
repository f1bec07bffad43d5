package queuetest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

func testScan(t *testing.T, q backend.Queue) {
	const kept, shrunk, deleted, many = 0, 1, 2, 3 * backend.PurgeAtOnce
	for n := range byte(many) {
		scheduled := Bundle(n)
		scheduled.Due = time.Now().Add(time.Hour).Truncate(time.Second)
		scheduled.Oldest, scheduled.Data = scheduled.Due, scheduled.Data[:100]
		waiting, logged := Bundle(n), ordered(n)
		waiting.Data, logged.Data = waiting.Data[:100], logged.Data[:100]
		Put(t, q, waiting, logged, scheduled)
	}
	visits, inLog := 0, 0
	require.NoError(t, q.Scan(t.Context(), Service, func(b *backend.Bundle, replace backend.Replace) error {
		if b.Ordered {
			inLog++
		}
		with := &backend.Bundle{Data: b.Data[:10], Tasks: 1, Oldest: b.Oldest.Add(20 * time.Millisecond)}
		switch visits++; b.Data[0] % 3 {
		case kept:
			return nil
		case deleted:
			with = nil
		}
		for _, want := range []bool{true, false} { // The second time, the bundle has changed.
			replaced, err := replace(with)
			require.NoError(t, err)
			assert.Equal(t, want, replaced)
		}
		return nil
	}))
	assert.Equal(t, []int{3 * many, many}, []int{visits, inLog})

	const tasks, bytes = many / 3 * (3 + 1), many / 3 * (100 + 10) // of each of the three sorts
	a := Account(t, q)
	assert.Equal(t, []int64{2 * tasks, tasks, 3 * bytes}, []int64{a.Tasks, a.Scheduled, a.Bytes})
	entries, err := q.Entries(t.Context(), Service, many)
	require.NoError(t, err)
	assert.Len(t, entries, many/3*2)

	offers, _ := Consume(t, q, backend.Window{Bundles: 1, Bytes: 1 << 20})
	for range many / 3 * 2 {
		offer := Next(t, offers)
		if offer.Data[0]%3 == shrunk {
			assert.Equal(t, []int{1, 10}, []int{offer.Tasks, len(offer.Data)})
		}
		offer.Answer <- nil
	}
	assert.Eventually(t, func() bool { return Account(t, q).Tasks == tasks }, Patience, 10*time.Millisecond)
	assert.Equal(t, int64(tasks), Account(t, q).Scheduled)
	assert.Empty(t, q.Problems())
}

func testScanSparesLeases(t *testing.T, q backend.Queue) {
	Put(t, q, Bundle(1))
	offers, _ := Consume(t, q, backend.Window{Bundles: 1, Bytes: 1 << 20})
	Next(t, offers)
	visits := 0
	require.NoError(t, q.Scan(t.Context(), Service, func(_ *backend.Bundle, replace backend.Replace) error {
		for _, with := range []*backend.Bundle{Bundle(2), nil} {
			replaced, err := replace(with)
			require.NoError(t, err)
			assert.False(t, replaced)
		}
		visits++
		return nil
	}))
	assert.Equal(t, 1, visits)
	assert.Equal(t, int64(3), Account(t, q).Tasks)
}

func testErasures(t *testing.T, q backend.Queue) {
	_, err := q.Erasures(t.Context(), "a", []byte("record"), 40*24*time.Hour)
	require.NoError(t, err)
	notes, err := q.Announce(t.Context(), "a", []byte("note"), time.Hour)
	require.NoError(t, err)
	assert.Equal(t, map[string][]byte{"a": []byte("note")}, notes)
	records, err := q.Erasures(t.Context(), "", nil, 0)
	require.NoError(t, err)
	assert.Equal(t, map[string][]byte{"a": []byte("record")}, records)
}
