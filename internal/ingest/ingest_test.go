package ingest_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/internal/ingest/stream"
)

const (
	first  = `{"type":"search","query":"κούπα 🎉 }\"]\\"}`
	second = `{"type":"search","query":"Łódź"}`
)

// read returns the queries of the valid events, and the problems of the others.
func read(t *testing.T, r io.Reader) (queries, problems []string) {
	t.Helper()
	for record, err := range ingest.Records(r) {
		require.NoError(t, err)
		for _, problem := range record.Problems {
			problems = append(problems, problem.String())
		}
		if len(record.Problems) == 0 {
			queries = append(queries, record.Event.Query)
		}
	}
	return queries, problems
}

func TestEveryFormGivesTheSameEvents(t *testing.T) {
	t.Parallel()
	lines := first + "\r\n" + second + "\r\n"
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, err := unicode.UTF16(order, mark).NewEncoder().String(lines)
		require.NoError(t, err)
		return text
	}
	for name, input := range map[string]string{
		"array":             "[\n\t" + first + " ,\n\t" + second + "\n]\n",
		"lines":             first + "\n" + second,
		"CRLF":              lines,
		"blank lines":       "\n\n" + first + "\n \n" + second + "\n\n",
		"joined files":      "\ufeff[" + first + "]\n[]\n\ufeff" + second,
		"UTF-16LE":          utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE, no mark": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE, no mark": utf16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		queries, problems := read(t, iotest.OneByteReader(strings.NewReader(input)))
		assert.Equal(t, []string{`κούπα 🎉 }"]\`, "Łódź"}, queries, name)
		assert.Empty(t, problems, name)
	}
}

func TestNoEvents(t *testing.T) {
	t.Parallel()
	for _, input := range []string{"[]", "\ufeff [ ]\n"} {
		queries, problems := read(t, strings.NewReader(input))
		assert.Empty(t, queries)
		assert.Empty(t, problems)
	}
}

func TestReadingGoesOnAfterABadEvent(t *testing.T) {
	t.Parallel()
	queries, problems := read(t, strings.NewReader(strings.Join([]string{
		`{"type":"purchase"}`,
		``,
		`{"type":"search",}`,
		"{\"type\":\"search\",\"query\":\"Z\xfcrich\"}",
		second,
	}, "\n")))
	assert.Equal(t, []string{"Łódź"}, queries)
	assert.Equal(t, []string{
		"line 1 (event 1): order.id is required for a purchase",
		"line 1 (event 1): currency is required for a purchase",
		"line 3 (event 2): not valid JSON: invalid character '}' looking for beginning of object key string",
		"line 4 (event 3): query is not valid UTF-8; convert the text from its code page, or save the file as UTF-8",
	}, problems)
}

func TestBrokenInputIsNamedByLine(t *testing.T) {
	t.Parallel()
	for input, want := range map[string]string{
		"\ufeff \n":                        "line 1 (event 1): the input is empty",
		"// orders\n" + second:             "line 1 (event 1): not valid JSON, which has no comments",
		`{"rating":NaN}`:                   "NaN and Infinity are not JSON",
		"type=search":                      "line 1 (event 1): expected an event",
		"[[" + second + "]]":               "line 1 (event 1): expected an event",
		"[" + second + ",\nnull]":          "line 2 (event 2): expected an event",
		"[" + second + "\n" + second + "]": "line 2 (event 2): not valid JSON: expected , or ]",
		"[" + second + ",]":                "line 1 (event 2): not valid JSON: a comma after",
		second + ",\n" + second:            "line 1 (event 2): not valid JSON: a comma between",
		"[" + second:                       "line 1 (event 2): the input ends before the array's closing ]",
		second + "\n" + `{"type":"sea`:     "line 2 (event 2): the input ends inside this event",
		second + "\n" + `{"type":"login"` + "\n" + second: "line 2 (event 2): not valid JSON: invalid character '{'",
		second + "\n" + `{"type":"login}` + "\n" + second: `line 2 (event 2): not valid JSON: invalid character '\n' in string`,
		"{\n\"type\":\"login\",\n\"id\":'x'\n}":           "line 3 (event 1): not valid JSON",
	} {
		_, problems := read(t, strings.NewReader(input))
		require.Len(t, problems, 1, input)
		assert.Contains(t, problems[0], want)
	}
}

// endless repeats one byte, and counts how often.
type endless struct {
	c    byte
	read int
}

func (e *endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = e.c
	}
	e.read += len(p)
	return len(p), nil
}

func TestLimitsStopEndlessInput(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		start string
		c     byte
		want  string
	}{
		{`{"query":"`, 'x', "the event is larger than 1 MiB"},
		{`{"query":`, ' ', "the event is larger than 1 MiB"},
		{`{"items":`, '[', "the event is nested more than 16 levels deep"},
	} {
		rest := &endless{c: test.c}
		_, problems := read(t, io.MultiReader(strings.NewReader(test.start), rest))
		assert.Equal(t, []string{"line 1 (event 1): " + test.want}, problems)
		assert.Less(t, rest.read, stream.MaxEventBytes+64<<10)
	}
}

func TestAnErrorOfTheReaderIsNotTakenForTheEnd(t *testing.T) {
	t.Parallel()
	failure := errors.New("disk failed")
	for _, start := range []string{"", second + "\n", `{"type":`} {
		var last error
		for _, last = range ingest.Records(io.MultiReader(strings.NewReader(start), iotest.ErrReader(failure))) {
			continue
		}
		require.ErrorIs(t, last, failure)
	}
}

// encoding/json is the judge of what is an array and how long it is.
func FuzzRecords(f *testing.F) {
	f.Add("[" + first + ",\n" + second + "]")
	f.Add("\ufeff" + first + "\r\n" + `{"type":"login","page":[]}`)
	f.Add("\xff\xfe{\x00}\x00")
	f.Add(`[{"type":"view_item","items":[{"sku":1}]},{"a":[{}]},]`)
	f.Fuzz(func(t *testing.T, input string) {
		queries, problems := read(t, strings.NewReader(input))

		var want []event.Event
		if json.Unmarshal([]byte(input), &want) != nil || want == nil {
			return
		}
		if len(problems) == 0 {
			require.Len(t, queries, len(want))
			for i := range want {
				require.Equal(t, want[i].Query, queries[i])
			}
		}
		require.NotContains(t, fmt.Sprint(problems), "not valid JSON")
	})
}
