package dotenv

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

var valueCases = map[string]string{
	`A=b`:                      "b",
	`  A  =  b c  `:            "b c",
	"A\u00a0=\u00a0b\u00a0":    "b",
	"\u200bA=b":                "b",
	`export A=b`:               "b",
	`SET A=b`:                  "b",
	`A=`:                       "",
	`A=b=c==`:                  "b=c==",
	`A=b#c`:                    "b#c",
	`A=#b`:                     "#b",
	`A=b # comment`:            "b",
	"A=b\t#comment":            "b",
	`A= # comment`:             "",
	`A=pa$$word$HOME`:          "pa$$word$HOME",
	`A=it's`:                   "it's",
	`A=C:\new\table`:           `C:\new\table`,
	`A="C:\new\table"`:         `C:\new\table`,
	`A="b # c" # comment`:      "b # c",
	`A = " b "`:                " b ",
	`A="say \"hi\" \\ \${X}"`:  `say "hi" \ ${X}`,
	`A='${B} \" # $c'`:         `${B} \" # $c`,
	"A=\"one\n two\"":          "one\n two",
	"A=b # caf\xe9":            "b",
	"# A=x\n; A=y\n[app]\nA=b": "b",
	`A=Ελένη`:                  "Ελένη",
}

func TestValuesAreReadWhole(t *testing.T) {
	for text, want := range valueCases {
		entries := Parse(text)
		require.NotEmpty(t, entries, text)
		assert.Equal(t, "A", entries[0].Name, text)
		require.NoError(t, entries[0].Err, text)
		assert.Equal(t, want, entries[0].Value, text)
	}
}

var faultCases = map[string]error{
	`A: s3cret`:                 errNoEquals,
	`A s3cret`:                  errNoEquals,
	`A="s3cret`:                 errUnclosed,
	`A="s3cret\"`:               errUnclosed,
	"A=\"s3cret\nC=\"d\"":       errUnclosed,
	`A="s3"cret"`:               errTrailing,
	`A='s3' cret`:               errTrailing,
	`A=“s3cret”`:                errCurly,
	`A=redis://${HOST}:6379`:    errReference,
	`A="${TOKEN:-s3cret}"`:      errReference,
	"A=s3cr\xe9t":               errEncoding,
	"A='s3cr\xe9t' # a comment": errEncoding,
}

func TestAFaultAffectsOnlyItsOwnVariable(t *testing.T) {
	for text, want := range faultCases {
		entries := Parse("\n" + text + "\nB=ok\n")
		assert.Equal(t, Entry{Name: "A", Line: 2, Err: want}, entries[0], text)
		assert.Equal(t, Entry{Name: "B", Value: "ok", Line: strings.Count(text, "\n") + 3}, entries[len(entries)-1], text)
	}
}

func TestAVariableInsideAnothersQuotesIsNotSilentlyLost(t *testing.T) {
	entries := Parse("NAME=\"My shop\nTHRESHOLD=5\nSIZE=12\"\nAFTER=1")
	require.Len(t, entries, 4)
	require.EqualError(t, entries[1].Err, "stands inside the quotes that NAME opens on line 1")
	assert.Equal(t, Entry{Name: "AFTER", Value: "1", Line: 4}, entries[3])
}

func TestACutIsReportedOnlyWithoutQuotes(t *testing.T) {
	entries := Parse("A=b #c\nB='b' #c\nC=b#c")
	assert.Equal(t, []bool{true, false, false}, []bool{entries[0].Cut, entries[1].Cut, entries[2].Cut})
}

func write(t *testing.T, data string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), ".env")
	require.NoError(t, os.WriteFile(path, []byte(data), 0o600))
	return path
}

func TestEveryEncodingAndLineEndGivesTheSameText(t *testing.T) {
	const text = "A=Ελένη 🛒\nB=2\n"
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			data, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", end))
			require.NoError(t, err)
			got, err := ReadText(write(t, data))
			require.NoError(t, err, enc)
			assert.Equal(t, text, got, enc)
		}
	}
}

func TestFilesThatAreNotTextAreRefused(t *testing.T) {
	_, err := ReadText(write(t, "A=1\nB\x00=\x002\x00")) // as PowerShell's >> leaves a UTF-8 file
	require.ErrorContains(t, err, ".env: line 2 holds a NUL byte")

	_, err = ReadText(write(t, "\xff\xfe\x00\x00A\x00\x00\x00")) // UTF-32
	require.ErrorContains(t, err, "save it as UTF-8")

	_, err = ReadText(write(t, strings.Repeat("#", MaxSize+1)))
	require.ErrorContains(t, err, "larger than 1 MiB")
}

// FuzzParse checks that any file is read without a panic, that each entry points
// at its line, and that a value survives being written back in quotes.
func FuzzParse(f *testing.F) {
	for text := range valueCases {
		f.Add([]byte(text))
	}
	for text := range faultCases {
		f.Add([]byte(text))
	}
	f.Add([]byte("\xff\xfeA\x00=\x00b\x00\r\x00\n\x00"))
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, `$`, `\$`)
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := decode(data)
		if err != nil {
			return
		}
		lines := strings.Split(text, "\n")
		for _, e := range Parse(text) {
			require.Contains(t, lines[e.Line-1], e.Name)
			require.True(t, utf8.ValidString(e.Value))
			if e.Err != nil {
				require.Empty(t, e.Value)
				continue
			}
			again := Parse(`X="` + escape.Replace(e.Value) + `"`)[0]
			require.Equal(t, Entry{Name: "X", Value: e.Value, Line: 1}, again)
		}
	})
}
