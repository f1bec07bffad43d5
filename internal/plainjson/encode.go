package plainjson

import (
	"encoding/json"
	"math"
	"reflect"
	"strconv"
	"unicode/utf8"
)

// encode appends the JSON of v, which has this shape and an address.
func (s *shape) encode(b []byte, v reflect.Value) ([]byte, error) {
	switch s.kind {
	case boolean:
		return strconv.AppendBool(b, v.Bool()), nil
	case signed:
		return strconv.AppendInt(b, v.Int(), 10), nil
	case unsigned:
		return strconv.AppendUint(b, v.Uint(), 10), nil
	case float:
		// Outside this range a number needs an exponent, or is NaN or infinite.
		if size := math.Abs(v.Float()); size == 0 || 1e-6 <= size && size < 1e21 {
			return strconv.AppendFloat(b, v.Float(), 'f', -1, 64), nil
		}
	case text:
		return appendText(b, v.String()), nil
	case pointer:
		if v.IsNil() {
			return append(b, "null"...), nil
		}
		return s.elem.encode(b, v.Elem())
	case slice:
		return s.encodeSlice(b, v)
	case object:
		return s.encodeObject(b, v)
	case foreign:
	}
	// encoding/json writes everything else.
	other, err := json.Marshal(v.Addr().Interface())
	if err != nil {
		return nil, err
	}
	return append(b, other...), nil
}

func (s *shape) encodeSlice(b []byte, v reflect.Value) (_ []byte, err error) {
	if v.IsNil() {
		return append(b, "null"...), nil
	}
	b = append(b, '[')
	for i := range v.Len() {
		if i > 0 {
			b = append(b, ',')
		}
		if b, err = s.elem.encode(b, v.Index(i)); err != nil {
			return nil, err
		}
	}
	return append(b, ']'), nil
}

func (s *shape) encodeObject(b []byte, v reflect.Value) (_ []byte, err error) {
	start := len(b)
	for i := range s.fields {
		f := &s.fields[i]
		value := f.in(v)
		if f.shape.kind == text { // by far the most common, so it skips the calls below
			if s := value.String(); s != "" || !f.omitEmpty && !f.omitZero {
				b = appendText(append(append(b, ','), f.key...), s)
			}
			continue
		}
		if f.omitEmpty && isEmpty(value) || f.omitZero && value.IsZero() {
			continue
		}
		if b, err = f.shape.encode(append(append(b, ','), f.key...), value); err != nil {
			return nil, err
		}
	}
	if len(b) == start {
		return append(b, "{}"...), nil
	}
	b[start] = '{' // in place of the first comma
	return append(b, '}'), nil
}

func isEmpty(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.String, reflect.Slice, reflect.Map, reflect.Array:
		return v.Len() == 0
	case reflect.Struct, reflect.Complex64, reflect.Complex128, reflect.Chan, reflect.Func, reflect.UnsafePointer:
		return false
	default:
		return v.IsZero()
	}
}

// spelling holds each ASCII character as encoding/json writes it. special is 0 for
// the bytes that need no escape, and 1 for the others.
var spelling, special = func() (spelling [utf8.RuneSelf]string, special [256]uint8) {
	for c := range special {
		quoted := quote(string(rune(c)))
		if c < len(spelling) {
			spelling[c] = string(quoted[1 : len(quoted)-1])
		}
		if len(quoted) != len(`"c"`) {
			special[c] = 1
		}
	}
	return spelling, special
}()

// appendText appends s in quotes.
func appendText(b []byte, s string) []byte {
	before, start := len(b), 0
	b = append(b, '"')
	for i := verbatimLen(s); i < len(s); i += verbatimLen(s[i:]) {
		r, size := utf8.DecodeRuneInString(s[i:])
		switch {
		case r < utf8.RuneSelf:
			b = append(append(b, s[start:i]...), spelling[r]...)
			start = i + 1
		case r == utf8.RuneError, r == '\u2028', r == '\u2029': // rare, and escaped too
			return append(b[:before], quote(s)...)
		}
		i += size
	}
	return append(append(b, s[start:]...), '"')
}

func quote(s string) []byte {
	quoted, _ := json.Marshal(s) // a string always encodes
	return quoted
}

// verbatimLen counts the bytes at the start of s that need no escape.
func verbatimLen(s string) int {
	t, rest := &special, s
	for len(rest) >= 8 && t[rest[0]]|t[rest[1]]|t[rest[2]]|t[rest[3]]|t[rest[4]]|t[rest[5]]|t[rest[6]]|t[rest[7]] == 0 {
		rest = rest[8:]
	}
	for rest != "" && t[rest[0]] == 0 {
		rest = rest[1:]
	}
	return len(s) - len(rest)
}
