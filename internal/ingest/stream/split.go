package stream

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// brokenError is a place where the input is not the JSON of events.
type brokenError struct {
	line    int
	cause   string
	skipped bool // the splitter has passed the broken event and can continue
}

func (e *brokenError) Error() string { return e.cause }

// place is the splitter's position in the syntax between two events.
type place int

const (
	atStart    place = iota // after nothing but white space
	outside                 // in no array
	afterOpen               // after [
	afterEvent              // after an element
	afterComma
)

// splitter cuts a stream into its events. Unlike a json.Decoder, it counts
// lines, limits size and depth, and continues after a bad line.
type splitter struct {
	in    *bufio.Reader
	line  int
	place place
	data  []byte // the current event
}

// next returns the next event, as valid JSON, and the line where it begins. The
// bytes are valid until the next call. At the end it returns io.EOF.
func (s *splitter) next() (data []byte, line int, err error) {
	if err := s.seek(); err != nil {
		return nil, s.line, err
	}
	line = s.line
	cause, err := s.collect()
	if err != nil {
		return nil, line, err
	}
	s.line += bytes.Count(s.data, []byte("\n"))
	if cause == "" && json.Valid(s.data) {
		return s.data, line, nil
	}

	// A missing quote or brace makes an event seem long, deep or cut short, so a
	// syntax error in what was collected is the better explanation.
	broken := &brokenError{line: line, cause: cause, skipped: cause == ""}
	err = json.NewDecoder(bytes.NewReader(s.data)).Decode(new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		before := bytes.TrimSpace(s.data[:max(syntax.Offset-1, 0)])
		broken.line += bytes.Count(before, []byte("\n"))
		broken.cause = "not valid JSON: " + syntax.Error() + hint(s.data[max(syntax.Offset-1, 0):])
	}
	return nil, line, broken
}

// hint explains the usual syntax errors, given the input from the error on.
func hint(rest []byte) string {
	switch {
	case bytes.HasPrefix(rest, []byte("NaN")), bytes.HasPrefix(rest, []byte("Inf")):
		return "; NaN and Infinity are not JSON"
	case bytes.HasPrefix(rest, []byte("/")):
		return "; JSON has no comments"
	}
	return ""
}

// seek moves to the brace that opens the next event.
func (s *splitter) seek() error {
	for {
		c, _, err := s.in.ReadRune()
		switch {
		case errors.Is(err, io.EOF) && s.place == atStart:
			return &brokenError{line: 1, cause: "the input is empty; write [] for no events"}
		case errors.Is(err, io.EOF) && s.place != outside:
			return &brokenError{line: s.line, cause: "the input ends before the array's closing ]; it may have been cut short"}
		case err != nil:
			return err
		case c == '\n':
			s.line++
		case c == ' ' || c == '\t' || c == '\r' || c == '\ufeff': // joined files have several byte-order marks
		case c == '{' && (s.place == atStart || s.place == outside):
			s.place = outside
			return s.in.UnreadRune()
		case c == '{' && (s.place == afterOpen || s.place == afterComma):
			s.place = afterEvent
			return s.in.UnreadRune()
		case c == '[' && (s.place == atStart || s.place == outside):
			s.place = afterOpen
		case c == ',' && s.place == afterEvent:
			s.place = afterComma
		case c == ']' && (s.place == afterOpen || s.place == afterEvent):
			s.place = outside
		default:
			return &brokenError{line: s.line, cause: s.expected(c)}
		}
	}
}

func (s *splitter) expected(found rune) string {
	switch {
	case found == '/' || found == '#':
		return "not valid JSON, which has no comments"
	case s.place == afterEvent:
		return "not valid JSON: expected , or ] after an event"
	case s.place == afterComma && found == ']':
		return "not valid JSON: a comma after the array's last event"
	case s.place == outside && found == ',':
		return "not valid JSON: a comma between events that are not in an array"
	}
	return "expected an event: a JSON object, alone, in an array or one to a line, in UTF-8 or UTF-16"
}

// collect reads up to the brace that closes the event into s.data. If it stops
// before that, it returns the cause.
func (s *splitter) collect() (cause string, err error) {
	var (
		depth             int
		inString, escaped bool
	)
	s.data = s.data[:0]
	for len(s.data) < MaxEventBytes {
		c, err := s.in.ReadByte()
		if errors.Is(err, io.EOF) {
			return "the input ends inside this event; it may have been cut short", nil
		} else if err != nil {
			return "", err
		}
		s.data = append(s.data, c)
		switch {
		case escaped:
			escaped = false
		case inString:
			inString, escaped = c != '"', c == '\\'
		case c == '"':
			inString = true
		case c == '{' || c == '[':
			if depth++; depth > MaxDepth {
				return fmt.Sprintf("the event is nested more than %d levels deep", MaxDepth), nil
			}
		case c == '}' || c == ']':
			if depth--; depth == 0 {
				return "", nil
			}
		}
	}
	return fmt.Sprintf("the event is larger than %d MiB", MaxEventBytes>>20), nil
}
