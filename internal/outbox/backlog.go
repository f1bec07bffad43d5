package outbox

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"
)

const (
	// maxEntries bounds the rows that a relay knows of. Later ones wait until it has room.
	maxEntries = 250_000
	// settleTime is the age after which a row's predecessors have usually all committed.
	settleTime = 5 * time.Second
	// tieStep, in microseconds, is the least difference between the versions of two tasks.
	// It separates rows that have the same time in the table.
	tieStep = 2
	// tieWait is the age at which a row of a table that keeps only milliseconds may be taken.
	// By then the other rows of its millisecond have usually committed, and all are placed together.
	tieWait = 50 * time.Millisecond
)

// A listing is what the table says of a row without reading its body.
type listing struct {
	id, size int64
	created  int64 // in Unix microseconds, on the database's clock
}

// compare orders rows by time, and then by id.
func (l listing) compare(other listing) int {
	return cmp.Or(cmp.Compare(l.created, other.created), cmp.Compare(l.id, other.id))
}

// An entry is a row that a relay knows of.
type entry struct {
	listing
	// at is created, made unique.
	at int64
	// holds are what the row waits for.
	holds []*hold
	// unsettled is set from when tasks of the row are in the queue until the table says so.
	unsettled *change
	deleted   bool
}

// A summary differs if a set of rows does.
type summary struct{ rows, sumOfIDs int64 }

// A source is a [table].
type source interface {
	list(ctx context.Context, after int64, limit int) ([]*entry, error)
	summarize(ctx context.Context, upTo int64) (_ summary, now int64, _ error)
}

// A backlog mirrors the table's committed rows.
type backlog struct {
	entries []*entry // by id
	// lag is how many microseconds the database's clock is behind ours.
	lag int64
	// last is the newest row whose tasks this relay has placed, and next is the time after those tasks'.
	last listing
	next int64
}

// refresh lists the recent rows. It lists the older ones too if their summary has changed,
// as when a transaction commits late or another relay takes a row.
func (b *backlog) refresh(ctx context.Context, from source) error {
	b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool { return e.deleted })
	old, upTo, expected := 0, int64(math.MinInt64+1), summary{}
	for settled := time.Now().Add(-settleTime).UnixMicro() - b.lag; old < len(b.entries) && b.entries[old].created < settled; old++ {
		upTo = b.entries[old].id
		expected = summary{expected.rows + 1, expected.sumOfIDs + upTo}
	}
	began := time.Now()
	// The list comes first: if it has a row, the summary covers all that committed before that row.
	listed, err := from.list(ctx, upTo, maxEntries-old)
	if err != nil {
		return err
	}
	asked := time.Now()
	found, now, err := from.summarize(ctx, upTo)
	if err != nil {
		return err
	}
	b.compareClocks(asked.UnixMicro(), now, time.Now().UnixMicro())
	if found != expected {
		if listed, err = from.list(ctx, math.MinInt64+1, maxEntries); err != nil {
			return err
		}
		old = 0
	}
	young := began.Add(-tieWait).UnixMicro() - b.lag
	for i, e := range listed {
		j, known := slices.BinarySearchFunc(b.entries, e, byID)
		if known && b.entries[j].listing == e.listing {
			listed[i] = b.entries[j]
		} else if j == len(b.entries) && e.created%1000 == 0 && young < e.created && e.created <= now+1000 {
			listed = listed[:i]
			break
		}
	}
	b.entries = slices.Concat(b.entries[:old], listed)
	breakTies(b.entries)
	return nil
}

func byID(a, b *entry) int { return cmp.Compare(a.id, b.id) }

// compareClocks changes lag by the least that makes the database's answer, which may be
// cut to a millisecond, lie between our two readings. So clocks that agree need no correction.
func (b *backlog) compareClocks(asked, theirs, answered int64) {
	b.lag = min(max(b.lag, asked-theirs-1000), answered-theirs)
}

// breakTies sets at. Rows with the same time are spread back from the last one, so that a relay
// that never saw the first of them still places the rest after those.
func breakTies(entries []*entry) {
	byTime := slices.Clone(entries)
	slices.SortFunc(byTime, func(a, b *entry) int { return a.compare(b.listing) })
	next := int64(math.MaxInt64)
	for _, e := range slices.Backward(byTime) {
		e.at = min(e.created, next-tieStep)
		next = e.at
	}
}

// timeOf returns when a row was inserted, on our clock, but no time before the tasks of an earlier row.
func (b *backlog) timeOf(e *entry) time.Time {
	if e.created <= 0 {
		return time.Now()
	}
	at := e.at + b.lag
	if e.compare(b.last) > 0 {
		at = max(at, b.next)
	}
	return time.UnixMicro(min(at, time.Now().UnixMicro()))
}

// placed notes that up to n tasks for each service were given times from at on.
func (b *backlog) placed(e *entry, at time.Time, n int) {
	if e.compare(b.last) > 0 {
		b.last, b.next = e.listing, at.UnixMicro()+int64(n)*tieStep
	}
}

// unsettled returns the entries whose changes are not committed.
func unsettled(entries []*entry) (some []*entry) {
	for _, e := range entries {
		if e.unsettled != nil {
			some = append(some, e)
		}
	}
	return some
}
