//go:build linux

package rig

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
)

// Every event goes to both of these. Meta counts a repeat once; Matomo does not.
var services = [...]string{meta.Service, matomo.Service}

// An event is known by its number, which is in its page's URL.
var eventNumber = regexp.MustCompile(`rig(\d+)`)

const (
	// exposure is how long a task may be only in memory: the default budget, and
	// the write that follows it.
	exposure = 13 * time.Second
	// ackLag is how long the bundle of a delivered task may stay unacknowledged.
	ackLag = 15 * time.Second
)

// A request is one HTTP request, with the events numbered from first.
type request struct {
	first, events int
	stored        bool   // its 202 says that the events are in the queue
	visitors      string // names the group of visitors that its events belong to
	to            *life
	sent          time.Time
	accepted      time.Time // zero without a 202
}

// promised reports whether the events must arrive or become dead letters.
func (r *request) promised() bool {
	return !r.accepted.IsZero() && (r.stored || r.to.killed.IsZero() || r.to.killed.Sub(r.accepted) > exposure)
}

// A fate is what became of one event at one vendor.
type fate struct {
	arrived    int64  // when it last did, in Unix milliseconds; 0 for never
	first      int64  // its place among all first arrivals, from 1
	id         uint32 // a digest of the id that it came with
	unanswered bool   // the vendor did not answer that call
	dead       bool
}

// A repeat is an arrival of an event after its first.
type repeat struct {
	service, event int
	before         fate
	at             time.Time
}

// An excuse is a time in which something happened that may cause repeats.
type excuse struct {
	cause    string
	from, to time.Time
}

// The causes of repeats that the product admits to.
const (
	crash      = "crash"
	frozen     = "frozen process"
	lostRedis  = "lost Redis connection"
	unanswered = "unanswered call"
	setAside   = "set-aside file replayed"
)

// A tally compares what was sent with what the vendors got. It takes nothing
// from the product's ledger.
type tally struct {
	mu        sync.Mutex
	requests  []*request
	fates     [][len(services)]fate // by event
	trials    []*trial
	steps     []*sentStep // by number
	arrivals  int64
	repeats   []repeat
	disorders []excuse // the times in which order is not promised
	excuses   []excuse
	dead      map[string]int // by reason
	strays    []string       // arrivals that were never sent, or changed their id
	latest    time.Time      // of an arrival
}

// open numbers the events of a request that is about to be sent.
func (t *tally) open(to *life, events int, stored bool) *request {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := &request{first: len(t.fates), events: events, stored: stored, to: to, sent: time.Now()}
	t.requests = append(t.requests, r)
	t.fates = append(t.fates, make([][len(services)]fate, events)...)
	return r
}

func (t *tally) accept(r *request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.accepted = time.Now()
}

// find returns the fate of the event that text names, or notes a stray.
func (t *tally) find(service int, text string) (event int, _ *fate) {
	if match := eventNumber.FindStringSubmatch(text); match != nil {
		if event, err := strconv.Atoi(match[1]); err == nil && event < len(t.fates) {
			return event, &t.fates[event][service]
		}
	}
	t.strays = append(t.strays, fmt.Sprintf("%s: %q was never sent", services[service], text))
	return 0, nil
}

func (t *tally) arrive(service int, pageURL, id string, answered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	event, f := t.find(service, pageURL)
	if f == nil {
		return
	}
	digest := crc32.ChecksumIEEE([]byte(id))
	if f.arrived != 0 {
		t.repeats = append(t.repeats, repeat{service, event, *f, time.Now()})
		if f.id != digest {
			t.strays = append(t.strays, fmt.Sprintf("%s: event %d came again under another id", services[service], event))
		}
	}
	if t.arrivals++; f.first == 0 {
		f.first = t.arrivals
	}
	t.latest = time.Now()
	f.arrived, f.id, f.unanswered = t.latest.UnixMilli(), digest, !answered
}

// addDead notes a dead letter. It may be told of the same one again.
func (t *tally) addDead(service int, payload, reason string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, f := t.find(service, payload); f != nil && !f.dead {
		f.dead = true
		if t.dead == nil {
			t.dead = map[string]int{}
		}
		t.dead[reason]++
	}
}

// excuse starts a time in which cause may repeat events, and returns its end.
func (t *tally) excuse(cause string) (end func()) {
	from := time.Now()
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.excuses = append(t.excuses, excuse{cause, from, time.Now()})
	}
}

// causeOf returns what explains a repeat, or "".
func (t *tally) causeOf(r repeat) string {
	if r.before.unanswered {
		return unanswered
	}
	i, found := slices.BinarySearchFunc(t.requests, r.event, func(r *request, event int) int { return cmp.Compare(r.first, event) })
	if !found {
		i--
	}
	return t.excuseFor(t.requests[i].sent, time.UnixMilli(r.before.arrived))
}

// excuseFor returns the cause that may repeat a task, or "". A fault can only repeat one
// that had been sent by its end, and had not arrived long before its start.
func (t *tally) excuseFor(sent, arrived time.Time) string {
	for _, e := range t.excuses {
		if sent.Before(e.to) && e.from.Before(arrived.Add(ackLag)) {
			return e.cause
		}
	}
	return ""
}
