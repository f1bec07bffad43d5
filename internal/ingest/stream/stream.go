// Package stream cuts one JSON object, an array or JSON Lines into its objects, and reads those that are tasks.
// It knows no event, so that an app without vendors can relay the outbox.
package stream

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"strings"
	"sync"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/internal/unitext"
)

// Limits on one event. The event package limits the items in it.
const (
	MaxEventBytes = 1 << 20
	MaxDepth      = 16
)

// Entry is one event or task of a stream, or what is wrong in its place.
type Entry struct {
	// Index counts events from 0.
	Index int
	// Line, from 1, is where the event begins or where its JSON is broken.
	Line int
	// Size is the length of the event's JSON in bytes.
	Size int
	// JSON is valid until the next entry is read.
	JSON []byte
	// Task is set by [Entry.DecodeTask].
	Task     *Task
	Problems []Problem
}

// Refuse adds a problem, such as one that only shows when the event is tracked.
func (e *Entry) Refuse(field, message string) {
	e.Problems = append(e.Problems, Problem{Index: e.Index, Line: e.Line, Field: field, Message: message})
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

// Entries yields the objects of r, which is UTF-8 or UTF-16. It goes on after a broken one, unless it cannot tell
// where the next begins. An error is one of r's own, and ends the sequence.
func Entries(r io.Reader) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		in, err := unitext.Reader(r)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		if looksLikeCSV(in) {
			entry := Entry{Line: 1}
			entry.Refuse("", "this looks like CSV; events must be JSON: one object, an array, or one object on each line")
			yield(entry, nil)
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
			entry := Entry{Index: index, Line: line, Size: len(data)}
			broken, isBroken := errors.AsType[*brokenError](err)
			switch {
			case err == nil:
				entry.JSON = data
			case isBroken:
				entry.Line = broken.line
				entry.Refuse("", broken.cause)
			case errors.Is(err, io.EOF):
				return
			default:
				yield(Entry{}, err)
				return
			}
			if !yield(entry, nil) || isBroken && !broken.skipped {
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
var csvHeader = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^\x{FEFF}?(sep=.|"?\pL[\pL\pN_. -]*"?([,;\t] ?"?[\pL\pN_. -]*"?)+)(\r|\n|$)`)
})

func looksLikeCSV(in *bufio.Reader) bool {
	_, _ = in.Peek(1) // The first read of the events reports an error.
	start, _ := in.Peek(in.Buffered())
	return csvHeader().Match(start)
}
