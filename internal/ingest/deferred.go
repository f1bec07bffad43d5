package ingest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"

	"github.com/tidwall/gjson"
)

// Kind is the key that says what a line of [DeferredIn] is.
type Kind string

// The kinds of line.
const (
	KindEvent      Kind = "event"
	KindTask       Kind = "task"
	KindCancel     Kind = "cancel"
	KindImpression Kind = "impression"
	KindClick      Kind = "click"
)

// Deferred is one thing that a shop's page left to do.
type Deferred struct {
	// Record has an Event or a Task, if Kind calls for one.
	Record
	Kind Kind
	// Value is the JSON under the line's key.
	Value []byte
	// Only is set in a line that was handed back. It names the one service that lacks its part.
	Only string
	// Stored numbers, from 0, those of that service's tasks that it has nonetheless.
	Stored []int
}

// Rest returns the line that offers a service its tasks again, but for the stored ones.
func (d *Deferred) Rest(service string, stored []int) []byte {
	rest, _ := json.Marshal(struct { // Text and numbers always encode.
		Only   string `json:"only"`
		Stored []int  `json:"stored,omitempty"`
	}{service, stored})
	return fmt.Appendf(nil, "\n{%q:%s,%s", d.Kind, d.Value, rest[1:])
}

// DeferredIn reads JSON Lines such as {"event":{...}}. A broken line does not affect the next.
func DeferredIn(body []byte) iter.Seq[Deferred] {
	return func(yield func(Deferred) bool) {
		index, number := 0, 0
		for line := range bytes.Lines(body) {
			if number++; len(bytes.TrimSpace(line)) == 0 {
				continue
			}
			var d Deferred
			records := 0
			for d.Record = range recordsIn(line, d.decode) {
				if records++; records > 1 {
					d.Refuse("", "a line must hold one object")
					break
				}
			}
			d.Index, d.Line = index, number
			for i := range d.Problems {
				d.Problems[i].Index, d.Problems[i].Line = index, number
			}
			if index++; !yield(d) {
				return
			}
		}
	}
}

func (d *Deferred) decode(r *Record, data []byte) {
	members := 0
	for key, value := range gjson.ParseBytes(data).ForEach {
		switch key.Str {
		case "only":
			d.Only = value.String()
		case "stored":
			for _, n := range value.Array() {
				d.Stored = append(d.Stored, int(n.Int()))
			}
		default:
			d.Kind, d.Value, members = Kind(key.Str), []byte(value.Raw), members+1
		}
	}
	switch {
	case members == 1 && d.Kind == KindEvent:
		r.decode(d.Value)
	case members == 1 && (d.Kind == KindTask || d.Kind == KindCancel):
		r.DecodeTask(d.Value)
	case members == 1 && (d.Kind == KindImpression || d.Kind == KindClick):
	default:
		r.Refuse("", "a line must be an object with one key: event, task, cancel, impression or click")
	}
}
