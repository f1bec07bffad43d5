package plainjson

import (
	"encoding/json"
	"errors"
	"math"
	"math/rand"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/quick"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type (
	// plain has each kind, and each option, that needs no help from encoding/json.
	plain struct {
		Text    string `json:"text"`
		Named   sku    `json:"sku,omitempty"`
		Yes     bool   `json:",omitzero"`
		Small   int8
		Large   int64    `json:"large,omitempty,omitzero"`
		Count   uint16   `json:"count"`
		Price   float64  `json:"price,omitempty"`
		Maybe   *float64 `json:"maybe,omitzero"`
		Twice   **string
		Words   []string `json:"words"`
		Lines   []line   `json:"lines,omitempty"`
		Grid    [][]*int `json:"grid,omitzero"`
		Line    line     `json:"line,omitzero"`
		Always  line     `json:"always,omitempty"` //nolint:modernize // It must have no effect here too.
		Nothing struct{}
		line
	}
	line struct {
		SKU      sku `json:"line-sku,omitzero"`
		Quantity int `json:"@quantity,omitzero"`
	}
	sku string

	// mixed has foreign parts among plain ones.
	mixed struct {
		First  string             `json:"first"`
		Counts map[string][]int32 `json:"counts,omitempty"`
		Bytes  []byte             `json:"bytes"`
		Pair   [2]string          `json:"pair,omitempty"`
		Ratio  float32            `json:"ratio,omitzero"`
		Loud   []shout            `json:"loud"`
		Last   *line              `json:"last"`
	}

	// shout has its own form, by methods of its pointer.
	shout string

	chain struct {
		Name string
		Next *chain
	}

	// never is left out unless it is 1.
	never int
)

var errQuiet = errors.New("too quiet")

func (s *shout) MarshalJSON() ([]byte, error) {
	if *s == "psst" {
		return nil, errQuiet
	}
	return json.Marshal([]string{string(*s) + "!"})
}

func (s *shout) UnmarshalJSON(data []byte) error {
	var words [1]string
	err := json.Unmarshal(data, &words)
	*s = shout(strings.TrimSuffix(words[0], "!"))
	return err
}

func (n never) IsZero() bool { return n != 1 }

// encodesAlike checks Marshal against encoding/json, and then Unmarshal on the result.
func encodesAlike[T any](t *testing.T, value T) {
	want, wantErr := json.Marshal(&value)
	got, err := For[T]().Marshal(value)
	if wantErr != nil {
		require.EqualError(t, err, wantErr.Error())
		return
	}
	require.NoError(t, err)
	require.Equal(t, string(want), string(got))
	decodesAlike(t, got, value)
}

// decodesAlike checks Unmarshal against encoding/json, over a value that is in use.
func decodesAlike[T any](t *testing.T, data []byte, used T) {
	var want T
	wantErr := json.Unmarshal(data, &want)
	err := For[T]().Unmarshal(data, &used)
	if wantErr != nil {
		require.EqualError(t, err, wantErr.Error(), "%s", data)
		return
	}
	require.NoError(t, err, "%s", data)
	require.Equal(t, want, used, "%s", data)
}

var (
	texts = []string{
		"", "mug", "exactly8", "sixteen bytes ok", "eight ok&then", `"`, `\`, `\"`, `a\`, "<b>&</b>", "\x00\x1f\x7f", "\b\f\n\r\t",
		"Αθήνα", "😀", "a\u2028b\u2029", "\ufffd", "\xff", "half \xce", "\xed\xa0\x80", `],}{["`, "null", "it's /",
	}
	numbers = []float64{
		0, math.Copysign(0, -1), 59.9, -1, 1e-6, 9.99e-7, 1e-9, 1e21, 9.99e20, math.MaxFloat64, math.SmallestNonzeroFloat64, 0.1 + 0.2,
	}
)

// fill gives v a random value, in which empty and awkward parts are common.
func fill(r *rand.Rand, v reflect.Value) {
	switch kind := v.Kind(); {
	case r.Intn(4) == 0:
	case kind == reflect.String:
		v.SetString(texts[r.Intn(len(texts))] + texts[r.Intn(len(texts))])
	case kind == reflect.Float64:
		v.SetFloat(numbers[r.Intn(len(numbers))])
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(r, v.Elem())
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), r.Intn(4), 4))
		for i := range v.Len() {
			fill(r, v.Index(i))
		}
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			fill(r, field)
		}
	default:
		random, _ := quick.Value(v.Type(), r)
		v.Set(random)
	}
}

func random[T any](r *rand.Rand) (value T) {
	fill(r, reflect.ValueOf(&value).Elem())
	return value
}

func TestRandomValuesConvertAsInEncodingJSON(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewSource(1))
	for range 500 {
		encodesAlike(t, random[plain](r))
		encodesAlike(t, random[mixed](r))
		encodesAlike(t, random[[]*chain](r))
	}
}

// The comparisons would also pass if everything were left to encoding/json.
func TestPlainDataNeedsNoSecondReading(t *testing.T) {
	t.Parallel()
	codec, r := For[plain](), rand.New(rand.NewSource(2))
	require.Len(t, codec.shape.fields, 17)
	for _, f := range codec.shape.fields {
		assert.NotEqual(t, foreign, f.shape.kind, f.key)
	}
	for range 500 {
		data, err := codec.Marshal(random[plain](r))
		require.NoError(t, err)
		in := reader{string(data)}
		require.True(t, in.decode(codec.shape, reflect.ValueOf(new(plain)).Elem()), "%s", data)
		require.Empty(t, in.rest)
	}
}

func TestUnusualTypesConvertAsInEncodingJSON(t *testing.T) {
	t.Parallel()
	type (
		Left     struct{ A, B int }
		Right    struct{ B, C int }
		Stamp    struct{ time.Time }
		ref      *int
		branches []branches
	)
	now := time.Date(2026, 3, 7, 12, 0, 0, 5, time.UTC)

	encodesAlike(t, 7)
	encodesAlike(t, "alone & quoted")
	encodesAlike(t, (*line)(nil))
	encodesAlike(t, ref(new(7)))
	encodesAlike(t, branches{{}, nil, {{}}})
	encodesAlike(t, json.RawMessage(`{"a": ["<", 1]}`))
	encodesAlike(t, Stamp{now})
	encodesAlike(t, struct {
		When   time.Time
		Then   *time.Time
		Number json.Number
		Raw    json.RawMessage
		Addr   netip.Addr
		Either any
		Wait   time.Duration
	}{now, &now, "59.90", nil, netip.MustParseAddr("203.0.113.7"), map[string]any{"a": []any{"}"}}, time.Second})
	encodesAlike(t, struct {
		Skipped int `json:"-"`
		hidden  int
		Shown   int
	}{1, 2, 3})
	encodesAlike(t, struct {
		Dash int `json:"-,"` //nolint:staticcheck // Users may write it so.
	}{1})
	encodesAlike(t, struct {
		ID int64 `json:"id,string"`
	}{1})
	encodesAlike(t, struct {
		Odd  int `json:"<a b>"`
		Τιμή int
	}{1, 2})
	encodesAlike(t, struct{ Τιμή, Name, NAME int }{1, 2, 3})
	encodesAlike(t, struct {
		N never     `json:"n,omitzero"`
		P *never    `json:"p,omitzero"`
		T time.Time `json:"t,omitzero"`
	}{2, new(never(2)), time.Time{}.In(time.FixedZone("", 0))})
	encodesAlike(t, struct {
		Left
		Right
	}{Left{1, 2}, Right{3, 4}})
	encodesAlike(t, struct {
		Left
		A string
	}{Left{1, 2}, "wins"})
	encodesAlike(t, struct {
		*Left
		line `json:"line"`
		sku
	}{&Left{1, 2}, line{"a", 1}, "hidden"})
}

func TestErrorsAreThoseOfEncodingJSON(t *testing.T) {
	t.Parallel()
	loop := &chain{}
	loop.Next = loop
	encodesAlike(t, loop)
	encodesAlike(t, plain{Price: math.NaN()})
	encodesAlike(t, []float64{1, math.Inf(-1)})
	encodesAlike(t, struct{ N json.Number }{"1,5"})
	encodesAlike(t, struct {
		C chan int `json:",omitempty"`
	}{})

	codec := For[mixed]()
	_, err := codec.Marshal(mixed{Loud: []shout{"psst"}})
	require.ErrorIs(t, err, errQuiet)
	data, err := codec.Marshal(mixed{})
	require.NoError(t, err)
	assert.JSONEq(t, `{"first":"","bytes":null,"pair":["",""],"loud":null,"last":null}`, string(data))
}

func TestResultsShareNoMemoryWithLaterCalls(t *testing.T) {
	t.Parallel()
	codec := For[line]()
	var group sync.WaitGroup
	for worker := range 4 {
		group.Go(func() {
			encoded, decoded := make([][]byte, 100), make([]line, 100)
			for i := range encoded {
				encoded[i], _ = codec.Marshal(line{sku(texts[worker]), i})
			}
			for i, data := range encoded {
				_ = codec.Unmarshal(data, &decoded[i]) // A failure shows below.
				clear(data)
			}
			for i, got := range decoded {
				assert.Equal(t, line{sku(texts[worker]), i}, got)
			}
		})
	}
	group.Wait()
}

type card struct{ Holder string }

type cardError struct{ card *card }

func (e cardError) Error() string { return "bad card of " + e.card.Holder }

func (c *card) MarshalJSON() ([]byte, error) { return nil, cardError{c} }

func TestErrorsShareNoMemoryWithLaterCalls(t *testing.T) {
	t.Parallel()
	type payment struct{ Card card }
	codec := For[payment]()
	_, first := codec.Marshal(payment{card{"Eleni"}})
	_, second := codec.Marshal(payment{card{"Nikos"}})
	got, ok := errors.AsType[cardError](first)
	require.True(t, ok)
	require.EqualError(t, got, "bad card of Eleni")
	require.ErrorContains(t, second, "bad card of Nikos")
}

func TestEachTypeIsDescribedOnce(t *testing.T) {
	t.Parallel()
	// Else models that refer to each other would take factorial time.
	s := shapes{}.of(reflect.TypeFor[struct{ A, B *line }]())
	assert.Same(t, s.fields[0].shape, s.fields[1].shape)
}

func FuzzMarshal(f *testing.F) {
	for i, text := range texts {
		f.Add(text, numbers[i%len(numbers)], int64(i))
	}
	f.Fuzz(func(t *testing.T, text string, price float64, n int64) {
		encodesAlike(t, plain{Text: text, Price: price, Large: n, Words: []string{text, text}, Maybe: &price})
	})
}

// The seeds are what an older or newer form of a type may have written.
func FuzzUnmarshal(f *testing.F) {
	for _, seed := range []string{
		`{}`, `null`, `[]`, `7`, ` {"text" : "a"} `, `{"sku":"a","text":"b"}`, `{"text":"a","text":"b"}`, `{"TEXT":"a"}`,
		`{"text":"a","added":{"sku":"b"},"count":1}`, `{"text":null,"Small":null,"line":null,"words":[null]}`, `{"text":7}`,
		`{"text":"\/\ud83d\ude00\ud83d\u0041"}`, `{"Small":128}`, `{"Small":1.0}`, `{"Small":"1"}`, `{"count":-0}`, `{"Small":-0}`,
		`{"price":1e999}`, `{"price":-1E+2}`, `{"Yes":1}`, `{"words":[]}`, `{"words":["a" ,"b"]}`, `{"words":{}}`, `{"grid":[[1,null],null,[]]}`,
		`{"first":"a","counts":{"}":[1, 2]},"bytes":"AQI=","pair":["\\","]"],"loud":[["a!"],null],"last":{"@quantity":1}}`, `{"loud":[7]}`,
		`{"text":"a`, `{"text":"a\`, `{"words":["a",`, `{"counts":{"\`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !json.Valid(data) {
			assert.NotPanics(t, func() {
				_, _ = For[plain]().Unmarshal(data, new(plain)), For[mixed]().Unmarshal(data, new(mixed))
			})
			return
		}
		decodesAlike(t, data, plain{Text: "old", Words: []string{"old"}})
		decodesAlike(t, data, mixed{Counts: map[string][]int32{"old": nil}})
	})
}
