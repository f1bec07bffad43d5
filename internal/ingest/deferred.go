package ingest

import (
	"bytes"
	"iter"

	"github.com/tidwall/gjson"
)

// Kind is the one key of a line that [DeferredIn] reads.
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
		d.Kind, d.Value, members = Kind(key.Str), []byte(value.Raw), members+1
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
