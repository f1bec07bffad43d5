package outbox

import (
	"context"
	"errors"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// fakeTable has a clock that is skew ahead of ours, and counts the rows that it lists. A zero row is deleted.
type fakeTable struct {
	rows   []listing
	skew   time.Duration
	listed int
}

func (f *fakeTable) now() int64 { return time.Now().Add(f.skew).Truncate(time.Millisecond).UnixMicro() }

func (f *fakeTable) list(_ context.Context, after int64, _ int) (entries []*entry, _ error) {
	for _, row := range f.rows {
		if row.id > max(after, 0) {
			entries = append(entries, &entry{listing: row})
		}
	}
	f.listed += len(entries)
	return entries, nil
}

func (f *fakeTable) summarize(_ context.Context, upTo int64) (s summary, now int64, _ error) {
	for _, row := range f.rows {
		if 0 < row.id && row.id <= upTo {
			s = summary{s.rows + 1, s.sumOfIDs + row.id}
		}
	}
	return s, f.now(), nil
}

func ids(entries []*entry) (ids []int64) {
	for _, e := range entries {
		ids = append(ids, e.id)
	}
	return ids
}

func TestOldRowsAreListedAgainOnlyWhenTheyChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, b := new(fakeTable), new(backlog)
		table.rows = []listing{{id: 1, created: table.now()}, {id: 3, created: table.now()}, {id: 4, created: table.now()}}
		time.Sleep(pollEvery)
		require.NoError(t, b.refresh(t.Context(), table))
		held := b.entries[2]
		time.Sleep(time.Minute)
		require.NoError(t, b.refresh(t.Context(), table))
		assert.Equal(t, 3, table.listed)

		table.rows[1].id = 2 // One commits late as another is taken.
		require.NoError(t, b.refresh(t.Context(), table))
		assert.Equal(t, []int64{1, 2, 4}, ids(b.entries))
		assert.Same(t, held, b.entries[2])
	})
}

func TestARowsTimeIsOnOurClock(t *testing.T) {
	for _, skew := range []time.Duration{0, time.Hour, -time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			table, b, inserted := &fakeTable{skew: skew}, new(backlog), time.Now()
			table.rows = []listing{{id: 1, created: table.now()}}
			time.Sleep(time.Minute + 300*time.Microsecond)
			require.NoError(t, b.refresh(t.Context(), table))
			assert.WithinDuration(t, inserted, b.timeOf(b.entries[0]), min(skew.Abs(), time.Millisecond))
		})
	}
}

func TestRowsWithOneTimeKeepTheirOrderAmongRelays(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var entries []*entry
	for id, created := int64(1), int64(1e15); id <= 5000; id++ {
		if random.IntN(700) == 0 {
			created += 1000
		}
		entries = append(entries, &entry{listing: listing{id: id, created: created}})
	}
	for last := int64(0); len(entries) > 0; {
		breakTies(entries) // as a relay that has seen none of the earlier rows
		taken := min(1+random.IntN(batchRows), len(entries))
		for _, e := range entries[:taken] {
			require.Greater(t, e.at, last)
			require.LessOrEqual(t, e.at, e.created)
			last = e.at
		}
		entries = entries[taken:]
	}
}

func TestAHoldLetsOnlyItsOldestRowTry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		full, cause := new(hold), errors.New("full")
		entries := []*entry{{listing: listing{id: 1}, holds: []*hold{full}}, {listing: listing{id: 2}, holds: []*hold{full}}, {listing: listing{id: 3}}}
		next := func() []int64 {
			batch, _ := nextBatch(entries, time.Now(), batchRows)
			return ids(batch)
		}
		for _, wait := range []time.Duration{pollEvery, 2 * pollEvery, 3 * pollEvery} {
			full.extend(time.Now(), cause, 3*pollEvery)
			time.Sleep(wait - time.Millisecond)
			assert.Equal(t, []int64{3}, next())
			time.Sleep(time.Millisecond)
			assert.Equal(t, []int64{1}, next())
		}
		full.lift()
		assert.Equal(t, []int64{1, 2, 3}, next())
	})
}

func TestARowWaitsForTheOthersOfItsMillisecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := new(fakeTable)
		insert := func() { table.rows = append(table.rows, listing{id: int64(len(table.rows) + 1), created: table.now()}) }
		var last time.Time
		take := func() (taken []int64) { // Each time another relay does.
			b := new(backlog)
			require.NoError(t, b.refresh(t.Context(), table))
			for _, e := range b.entries {
				require.True(t, b.timeOf(e).After(last), "row %d", e.id)
				last, table.rows[e.id-1] = b.timeOf(e), listing{}
			}
			return ids(b.entries)
		}
		insert()
		time.Sleep(100 * time.Microsecond)
		early := take()
		insert()
		insert()
		time.Sleep(pollEvery)
		assert.Equal(t, []int64{1, 2, 3}, append(early, take()...))
	})
}

func TestARowDatedInTheFutureDoesNotWait(t *testing.T) {
	table, b := new(fakeTable), new(backlog)
	table.rows = []listing{{id: 1, created: table.now() + time.Hour.Microseconds()}}
	require.NoError(t, b.refresh(t.Context(), table))
	assert.Len(t, b.entries, 1)
}
