package journal

import (
	"context"
	"slices"
	"sync"
	"time"
)

// matchesEvery is the least time between a process's records, which bounds them to 360.
const matchesEvery = 10 * time.Second

var matchList = List[matchRecord]{Name: "matching", Keep: time.Hour}

type matchRecord struct {
	At       time.Time           `json:"at"`
	Services map[string]Matching `json:"services"`
}

func (r matchRecord) expired() bool { return time.Since(r.At) >= matchList.Keep }

// Matching counts purchases, and those of them that had each of the things by which a
// vendor matches a sale to an ad. Its JSON is a stored and a published format.
type Matching struct {
	Purchases int64 `json:"purchases"`
	Email     int64 `json:"email"`
	Phone     int64 `json:"phone"`
	ClickID   int64 `json:"clickId"`
}

func (m Matching) plus(other Matching) Matching {
	return Matching{m.Purchases + other.Purchases, m.Email + other.Email, m.Phone + other.Phone, m.ClickID + other.ClickID}
}

// matchCounts are those that this process has not stored yet.
type matchCounts struct {
	mu        sync.Mutex
	byService map[string]Matching
	taken     time.Time
	unsaved   []matchRecord // oldest first
}

// CountPurchase counts a purchase for a service. It never blocks.
func (j *Journal) CountPurchase(service string, email, phone, clickID bool) {
	one := map[bool]int64{true: 1}
	c := &j.matches
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byService == nil {
		c.byService = map[string]Matching{}
	}
	c.byService[service] = c.byService[service].plus(Matching{1, one[email], one[phone], one[clickID]})
}

// Flush stores the counts, unless it has just done so and this is not the last call. After a failure
// the next call appends the very same record, which counts once if the store had taken it after all.
func (j *Journal) Flush(ctx context.Context, last bool) {
	c, now := &j.matches, time.Now()
	c.mu.Lock()
	records := c.unsaved
	if c.unsaved = nil; c.byService != nil && (last || now.Sub(c.taken) >= matchesEvery) {
		records, c.byService, c.taken = append(records, matchRecord{now, c.byService}), nil, now
	}
	c.mu.Unlock()
	for len(records) > 0 && (records[0].expired() || matchList.Append(ctx, j, records[0]) == nil) {
		records = records[1:]
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unsaved = slices.Concat(records, c.unsaved)
}

// LastHour returns the fleet's counts by service.
func (j *Journal) LastHour(ctx context.Context) (map[string]Matching, error) {
	records, err := matchList.Read(ctx, j)
	sum := map[string]Matching{}
	for _, r := range slices.DeleteFunc(records, matchRecord.expired) { // One that was stored late is kept longer.
		for service, m := range r.Services {
			sum[service] = sum[service].plus(m)
		}
	}
	return sum, err
}
