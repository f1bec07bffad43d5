package plainjson

import (
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
)

// A reader holds the JSON that is still to be decoded.
type reader struct{ rest string }

// decode reads a value of shape s into the zero v. It follows only what encode
// writes, with no spaces and the fields in order, and otherwise reports false.
func (r *reader) decode(s *shape, v reflect.Value) bool {
	switch s.kind {
	case boolean:
		v.SetBool(r.take("true"))
		return v.Bool() || r.take("false")
	case signed:
		n, err := strconv.ParseInt(r.value(), 10, v.Type().Bits())
		v.SetInt(n)
		return err == nil
	case unsigned:
		n, err := strconv.ParseUint(r.value(), 10, v.Type().Bits())
		v.SetUint(n)
		return err == nil
	case float:
		n, err := strconv.ParseFloat(r.value(), 64)
		v.SetFloat(n)
		return err == nil
	case text:
		text, ok := r.text()
		v.SetString(text)
		return ok
	case pointer:
		if r.take("null") {
			return true
		}
		v.Set(reflect.New(v.Type().Elem()))
		return r.decode(s.elem, v.Elem())
	case slice:
		return r.take("null") || r.take("[") && r.decodeElems(s.elem, v)
	case object:
		return r.take("{") && r.decodeFields(s.fields, v)
	default:
		return json.Unmarshal([]byte(r.value()), v.Addr().Interface()) == nil
	}
}

func (r *reader) decodeElems(elem *shape, v reflect.Value) bool {
	if r.take("]") {
		v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		return true
	}
	for i := 0; ; i++ {
		v.Grow(1)
		v.SetLen(i + 1)
		if !r.decode(elem, v.Index(i)) {
			return false
		}
		if !r.take(",") {
			return r.take("]")
		}
	}
}

func (r *reader) decodeFields(fields []field, v reflect.Value) bool {
	for i := range fields {
		f := &fields[i]
		if !r.take(f.key) {
			continue
		}
		if !r.decode(f.shape, f.in(v)) {
			return false
		}
		if !r.take(",") {
			break
		}
	}
	return r.take("}")
}

// take consumes token, if it comes next.
func (r *reader) take(token string) (ok bool) {
	r.rest, ok = strings.CutPrefix(r.rest, token)
	return ok
}

// text reads a string. Where Go and JSON both have an escape, it means the same.
func (r *reader) text() (_ string, ok bool) {
	body, ok := strings.CutPrefix(r.rest, `"`)
	if !ok {
		return "", false
	}
	if n := verbatimLen(body); strings.HasPrefix(body[n:], `"`) {
		r.rest = body[n+1:]
		return body[:n], true
	}
	text, err := strconv.Unquote(r.value())
	return text, err == nil
}

// value returns the raw text of the next value, whatever its kind.
func (r *reader) value() string {
	s, end := r.rest, 0
	for depth, quoted := 0, false; end < len(s); end++ {
		switch c := s[end]; {
		case c == '\\':
			end++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
		case depth == 0 && (c == ',' || c == '}' || c == ']'):
			r.rest = s[end:]
			return s[:end]
		case c == '}' || c == ']':
			depth--
		}
	}
	r.rest = ""
	return s
}
