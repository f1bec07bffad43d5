// Package ingest reads events from one JSON object, an array or JSON Lines,
// one at a time and in constant memory.
package ingest

import (
	"bytes"
	"errors"
	"io"
	"iter"
	"slices"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/ingest/stream"
)

// Record is one event of a stream, or what is wrong in its place.
type Record struct {
	stream.Entry
	// Event is as it was written. It is valid if there are no Problems.
	Event event.Event
	// LeftOut names the optional fields whose values are unusable.
	LeftOut []string
}

// Problem is one reason to refuse an event or a task.
type Problem = stream.Problem

// Records yields the events of r, which is UTF-8 or UTF-16, each decoded and
// validated. It goes on after a bad event, unless it cannot tell where the next
// begins. Input with nothing in it, not even [], is a problem too. An error is one of r's own, and ends the sequence.
func Records(r io.Reader) iter.Seq2[Record, error] { return records(r, (*Record).decode) }

func records(r io.Reader, decode func(*Record, []byte)) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for entry, err := range stream.Entries(r) {
			record := Record{Entry: entry}
			if err == nil && entry.Problems == nil {
				decode(&record, entry.JSON)
			}
			if record.JSON = nil; !yield(record, err) {
				return
			}
		}
	}
}

// TasksIn is [RecordsIn] for tasks.
func TasksIn(data []byte) iter.Seq[Record] { return recordsIn(data, (*Record).DecodeTask) }

// RecordsIn is [Records] for input in memory, whose reading cannot fail.
func RecordsIn(data []byte) iter.Seq[Record] { return recordsIn(data, (*Record).decode) }

func recordsIn(data []byte, decode func(*Record, []byte)) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		for record, err := range records(bytes.NewReader(data), decode) {
			if err != nil || !yield(record) {
				return
			}
		}
	}
}

func (r *Record) decode(data []byte) {
	given := &r.Event
	if err := given.UnmarshalJSON(data); err != nil {
		r.explain(err)
		return
	}
	// Whether an event is valid depends on no policy and no request.
	kept, err := event.Policy{}.Prepare(*given, nil)
	if err != nil {
		r.explain(err)
		return
	}
	for _, change := range kept.Changes {
		if change.Reason == "unusable" {
			r.LeftOut = append(r.LeftOut, change.Field)
		}
	}
	slices.Sort(r.LeftOut)
}

func (r *Record) explain(err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, err := range joined.Unwrap() {
			r.explain(err)
		}
	} else if field, ok := errors.AsType[*event.FieldError](err); ok {
		r.Refuse(field.Field, field.Problem)
	} else {
		r.Refuse("", err.Error())
	}
}
