//go:build linux

package rig

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/event"
)

// A door is a way for events to come in.
type door struct {
	path   string
	stored bool // its 202 says that the events are in the queue
}

var (
	plain   = door{"/track", false}
	durable = door{"/track?durable", true}
	ingest  = door{"/v1/events", true}
)

// bulky is the marker for events that take 1 KB each even when compressed.
const bulky = "bulky"

// newEvent returns the event of that number: a product view, or now and then a
// purchase. It has no id, so that the product must keep its own.
func newEvent(number int, visitor, marker string) event.Event {
	if marker == bulky {
		noise := make([]byte, 700)
		_, _ = rand.Read(noise) // It never fails.
		marker = hex.EncodeToString(noise)
	}
	e := event.Event{
		Type: event.ViewItem, Currency: "EUR", Items: []event.Item{{SKU: "411", Name: "Mug", Price: 29.95}},
		Page: event.Page{URL: fmt.Sprintf("https://shop.example/p/rig%d/%s", number, marker)},
		Visitor: event.Visitor{
			ID: visitor, IP: "203.0.113.7", UserAgent: "Mozilla/5.0 Firefox/120.0",
		},
	}
	if number%40 == 0 {
		e.Type, e.Order = event.Purchase, event.Order{ID: fmt.Sprint(number), Total: 29.95}
	}
	return e
}

// send sends new events in one request, once, and reports whether it got a 202.
func (f *fleet) send(p *process, d door, n int, marker string) bool {
	to := p.serving.Load()
	if to == nil {
		return false
	}
	r := f.tally.open(to, n, d.stored)
	if d != ingest { // Order holds within a process, and among all that go through the queue.
		f.tally.ownVisitors(r, p.name)
	}
	events := make([]event.Event, n)
	for i := range events {
		events[i] = newEvent(r.first+i, r.visitor(r.first+i), marker)
	}
	body, _ := json.Marshal(events) // It cannot fail for these values.
	if !f.post(p, to.url+d.path, bytes.NewReader(body)) {
		return false
	}
	f.tally.accept(r)
	f.accepted.Add(int64(n))
	return true
}

// post makes one request to a process, and reports whether it got a 202.
func (f *fleet) post(p *process, url string, body io.Reader) bool {
	answer, err := client.Post(url, "application/json", body)
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	text, _ := io.ReadAll(answer.Body) // The status is the promise.
	switch answer.StatusCode {
	case http.StatusAccepted:
		return true
	case http.StatusServiceUnavailable:
	default:
		f.t.Errorf("%s answered %s: %s", p.name, answer.Status, text)
	}
	return false
}

// startLoad sends about perSecond events a second until stop is called.
func (f *fleet) startLoad(perSecond float64) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var streams sync.WaitGroup
	stream := func(p *process, d door, share float64, most int) {
		streams.Go(func() {
			tick := time.NewTicker(100 * time.Millisecond)
			defer tick.Stop()
			owed := 0.0
			for last := time.Now(); ctx.Err() == nil; {
				now := <-tick.C
				owed, last = min(owed+now.Sub(last).Seconds()*share*perSecond, float64(most)), now
				if n := int(owed); n > 0 {
					f.send(p, d, n, "")
					owed -= float64(n)
				}
			}
		})
	}
	for _, web := range []*process{f.inlineWeb, f.queueWeb} {
		stream(web, plain, 0.23, 200)
		stream(web, durable, 0.02, 5) // Each waits for two commits.
	}
	for _, worker := range f.workers {
		stream(worker, ingest, 0.25, 200)
	}
	stop = func() { cancel(); streams.Wait() }
	f.t.Cleanup(stop)
	return stop
}
