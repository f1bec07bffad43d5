// Package dotenv reads .env files as people and their editors save them.
//
// It differs from the usual libraries in two ways. It never expands a $ or
// cuts a value at a # inside it, since secrets hold both. And a faulty line
// affects only its own variable, since the file is often shared with an
// application that reads it by other rules.
package dotenv

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// An Entry is one line's variable.
type Entry struct {
	Name  string
	Value string
	Line  int // counted from 1

	// Cut is true if a comment was cut from the end of an unquoted value.
	Cut bool

	// Err says why the value cannot be read with certainty. Value is then
	// empty. The text never holds a part of the value.
	Err error
}

var (
	errNoEquals  = errors.New("has no = after its name: write NAME=value")
	errUnclosed  = errors.New("opens a quote that is not closed")
	errTrailing  = errors.New("has text after its closing quote: if the quote is part of the value, put the other kind round it")
	errCurly     = errors.New("is in typographic quotes: use straight ones")
	errReference = errors.New("holds ${...}, which is not expanded: write the value out, or put it in single quotes to keep it as it is")
	errEncoding  = errors.New("is not valid UTF-8: save the file as UTF-8")
)

var (
	head      = regexp.MustCompile(`^[\s\pZ\pC]*(?:(?i:export|set)[ \t\pZ]+)?([A-Za-z_][\w.-]*)[ \t\pZ]*(=?)`)
	comment   = regexp.MustCompile(`[\t\pZ]#`)
	reference = regexp.MustCompile(`(?:^|[^\\])\$\{[A-Za-z_]\w*[}:]`)
	unescape  = strings.NewReplacer(`\"`, `"`, `\\`, `\`, `\$`, `$`)
)

// Parse returns the variables of text, whose lines end in "\n", in their
// order. It skips lines that do not start with a name.
func Parse(text string) []Entry {
	var (
		entries []Entry
		outer   Entry // the last variable whose quotes span lines
		inside  int   // the line on which they close
	)
	for n := 1; text != ""; n++ {
		line, next, _ := strings.Cut(text, "\n")
		if m := head.FindStringSubmatch(line); m != nil {
			e := Entry{Name: m[1], Line: n}
			switch {
			case n <= inside:
				// The outer value more likely lacks its closing quote than contains this line.
				e.Err = fmt.Errorf("stands inside the quotes that %s opens on line %d", outer.Name, outer.Line)
			case m[2] == "":
				e.Err = errNoEquals
			default:
				e.read(text[len(m[0]):])
				if lines := strings.Count(e.Value, "\n"); lines > 0 {
					outer, inside = e, n+lines
				}
			}
			entries = append(entries, e)
		}
		text = next
	}
	return entries
}

// read takes the value from text, which is all that follows the =.
func (e *Entry) read(text string) {
	line, _, _ := strings.Cut(text, "\n")
	start := strings.TrimLeftFunc(line, unicode.IsSpace)
	switch first, _ := utf8.DecodeRuneInString(start); first {
	case '"', '\'':
		e.Value, e.Err = quoted(text[len(line)-len(start):])
	case '“', '”', '„', '‘', '’', '«':
		e.Err = errCurly
	default:
		if at := comment.FindStringIndex(line); at != nil {
			line, e.Cut = line[:at[0]], true
		}
		e.Value = strings.TrimSpace(line)
		if reference.MatchString(e.Value) {
			e.Err = errReference
		}
	}
	if e.Err == nil && !utf8.ValidString(e.Value) {
		e.Err = errEncoding
	}
	if e.Err != nil {
		e.Value = ""
	}
}

// quoted returns the text between the opening quote, text[0], and its closing quote.
func quoted(text string) (string, error) {
	quote, end := text[0], 1
	for ; end < len(text) && text[end] != quote; end++ {
		if quote == '"' && text[end] == '\\' {
			end++
		}
	}
	if end >= len(text) {
		return "", errUnclosed
	}
	value := text[1:end]
	after, _, _ := strings.Cut(text[end+1:], "\n")
	if after = strings.TrimSpace(after); after != "" && after[0] != '#' {
		if strings.Contains(value, "\n") {
			return "", errUnclosed // that quote opens another variable's value
		}
		return "", errTrailing
	}
	if quote == '\'' {
		return value, nil
	}
	if reference.MatchString(value) {
		return "", errReference
	}
	return unescape.Replace(value), nil
}
