// Package ingest reads events from one JSON object, an array or JSON Lines,
// one at a time and in constant memory.
package ingest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/postlude-dev/postlude/event"
)

// Limits on one event. The event package limits the items in it.
const (
	MaxEventBytes = 1 << 20
	MaxDepth      = 16
)

// Record is one event of a stream, or what is wrong in its place.
type Record struct {
	// Index counts events from 0.
	Index int
	// Line, from 1, is where the event begins or where its JSON is broken.
	Line int
	// Size is the length of the event's JSON in bytes.
	Size int
	// Event is as it was written. It is valid if there are no Problems.
	Event    event.Event
	Problems []Problem
	// LeftOut names the optional fields whose values are unusable.
	LeftOut []string
}

// Problem is one reason to refuse an event. It holds none of the event's values.
type Problem struct {
	Index int `json:"index"`
	Line  int `json:"line"`
	// Field is empty if the problem is with the event as a whole.
	Field   string `json:"field"`
	Message string `json:"message"`
}

// String returns the problem as a sentence for people, who count from 1.
func (p Problem) String() string {
	return fmt.Sprintf("line %d (event %d): %s", p.Line, p.Index+1, strings.TrimSpace(p.Field+" "+p.Message))
}

// Records yields the events of r, which is UTF-8 or UTF-16, each decoded and
// validated. It goes on after a bad event, unless it cannot tell where the next
// begins. Input with nothing in it, not even [], is a problem too. An error is one of r's own, and ends the sequence.
func Records(r io.Reader) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		in, err := asUTF8(r)
		if err != nil {
			yield(Record{}, err)
			return
		}
		s := splitter{in: in, line: 1}
		for index := 0; ; index++ {
			data, line, err := s.next()
			record := Record{Index: index, Line: line, Size: len(data)}
			broken, isBroken := errors.AsType[*brokenError](err)
			switch {
			case err == nil:
				record.decode(data)
			case isBroken:
				record.Line = broken.line
				record.Refuse("", broken.cause)
			case errors.Is(err, io.EOF):
				return
			default:
				yield(Record{}, err)
				return
			}
			if !yield(record, nil) || isBroken && !broken.skipped {
				return
			}
		}
	}
}

// RecordsIn is [Records] for input in memory, whose reading cannot fail.
func RecordsIn(data []byte) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		for record, err := range Records(bytes.NewReader(data)) {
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
	compare := func(field, given, kept string) {
		if kept == "" && strings.TrimSpace(given) != "" {
			r.LeftOut = append(r.LeftOut, field)
		}
	}
	compare("page.url", given.Page.URL, kept.Page.URL)
	compare("page.referrer", given.Page.Referrer, kept.Page.Referrer)
	compare("visitor.id", given.Visitor.ID, kept.Visitor.ID)
	compare("visitor.user_id", given.Visitor.UserID, kept.Visitor.UserID)
	compare("visitor.email", given.Visitor.Email, kept.Visitor.Email)
	compare("visitor.phone", given.Visitor.Phone, kept.Visitor.Phone)
	compare("visitor.country", given.Visitor.Country, kept.Visitor.Country)
	compare("visitor.gender", given.Visitor.Gender, kept.Visitor.Gender)
	compare("visitor.birthday", given.Visitor.Birthday, kept.Visitor.Birthday)
	compare("visitor.ip", given.Visitor.IP, kept.Visitor.IP)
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

// Refuse adds a problem, such as one that only shows when the event is tracked.
func (r *Record) Refuse(field, message string) {
	r.Problems = append(r.Problems, Problem{Index: r.Index, Line: r.Line, Field: field, Message: message})
}
