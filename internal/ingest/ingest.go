// Package ingest reads events from one JSON object, an array or JSON Lines,
// one at a time and in constant memory.
package ingest

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/unitext"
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
	Event event.Event
	// Task takes the place of Event in [TasksIn].
	Task     *Task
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
func Records(r io.Reader) iter.Seq2[Record, error] { return records(r, (*Record).decode) }

func records(r io.Reader, decode func(*Record, []byte)) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		in, err := unitext.Reader(r)
		if err != nil {
			yield(Record{}, err)
			return
		}
		if looksLikeCSV(in) {
			record := Record{Line: 1}
			record.Refuse("", "this looks like CSV; events must be JSON: one object, an array, or one object on each line")
			yield(record, nil)
			return
		}
		s := splitter{in: in, line: 1}
		var members [][]byte // the rest of a list that was written as an object
		var line int
		for index := 0; ; index++ {
			var data []byte
			if err = nil; len(members) == 0 {
				data, line, err = s.next()
				members = listed(data)
			}
			if len(members) > 0 {
				data, members = members[0], members[1:]
			}
			record := Record{Index: index, Line: line, Size: len(data)}
			broken, isBroken := errors.AsType[*brokenError](err)
			switch {
			case err == nil:
				decode(&record, data)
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

// listed returns the members of an object whose keys are all numbers, as PHP writes an array with gaps.
func listed(data []byte) (members [][]byte) {
	if key := bytes.TrimLeft(data, "{ \t\r\n\""); len(key) == 0 || key[0] < '0' || key[0] > '9' {
		return nil
	}
	gjson.ParseBytes(data).ForEach(func(key, member gjson.Result) bool {
		if members = append(members, []byte(member.Raw)); key.Str == "" || strings.Trim(key.Str, "0123456789") != "" || !member.IsObject() {
			members = nil
		}
		return members != nil
	})
	return members
}

// csvHeader matches a line of two or more names between commas, semicolons or tabs.
var csvHeader = regexp.MustCompile(`^\x{FEFF}?(sep=.|"?\pL[\pL\pN_. -]*"?([,;\t] ?"?[\pL\pN_. -]*"?)+)(\r|\n|$)`)

func looksLikeCSV(in *bufio.Reader) bool {
	_, _ = in.Peek(1) // The first read of the events reports an error.
	start, _ := in.Peek(in.Buffered())
	return csvHeader.Match(start)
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

// Refuse adds a problem, such as one that only shows when the event is tracked.
func (r *Record) Refuse(field, message string) {
	r.Problems = append(r.Problems, Problem{Index: r.Index, Line: r.Line, Field: field, Message: message})
}
