package plainjson

import (
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// A shape describes how to encode and decode a type.
type shape struct {
	kind   kind
	elem   *shape  // of a pointer or slice
	fields []field // of a struct
}

type kind uint8

const (
	foreign kind = iota // left to encoding/json
	boolean
	signed
	unsigned
	float
	text
	pointer
	slice
	object
)

type field struct {
	shape     *shape
	key       string // quoted, and with its colon
	index     []int
	omitEmpty bool
	omitZero  bool
	pinned    reflect.Value // see [shape.pin]
}

// in returns the field's part of a struct.
func (f *field) in(v reflect.Value) reflect.Value {
	if f.pinned.IsValid() {
		return f.pinned
	}
	return v.FieldByIndex(f.index)
}

// pin returns a copy of s that is bound to the variable v. It looks up the fields
// once: doing so at each use would take a quarter of the time.
func (s *shape) pin(v reflect.Value) *shape {
	pinned := *s
	pinned.fields = slices.Clone(s.fields)
	for i := range pinned.fields {
		f := &pinned.fields[i]
		f.pinned = f.in(v)
		f.shape = f.shape.pin(f.pinned)
	}
	return &pinned
}

// shapes holds the types that have been described.
type shapes map[reflect.Type]*shape

// of returns the shape of t. Where a type refers to itself the shape is foreign,
// so that encoding/json handles cycles.
func (known shapes) of(t reflect.Type) *shape {
	if known[t] == nil {
		known[t] = &shape{kind: foreign}
		known[t] = known.describe(t)
	}
	return known[t]
}

func (known shapes) describe(t reflect.Type) *shape {
	switch zero := reflect.Zero(t); {
	case hasOwnForm(t):
	case t.Kind() == reflect.Bool:
		return &shape{kind: boolean}
	case zero.CanInt():
		return &shape{kind: signed}
	case zero.CanUint():
		return &shape{kind: unsigned}
	case t.Kind() == reflect.Float64:
		return &shape{kind: float}
	case t.Kind() == reflect.String:
		return &shape{kind: text}
	case t.Kind() == reflect.Pointer && t.Name() == "":
		return &shape{kind: pointer, elem: known.of(t.Elem())}
	case t.Kind() == reflect.Slice && t.Elem().Kind() != reflect.Uint8:
		return &shape{kind: slice, elem: known.of(t.Elem())}
	case t.Kind() == reflect.Struct:
		if s := (&shape{kind: object}); s.addFields(t, nil, known) {
			return s
		}
	}
	return &shape{kind: foreign}
}

var ownForms = []reflect.Type{
	reflect.TypeFor[json.Marshaler](), reflect.TypeFor[json.Unmarshaler](),
	reflect.TypeFor[encoding.TextMarshaler](), reflect.TypeFor[encoding.TextUnmarshaler](),
	reflect.TypeFor[encoding.TextAppender](),
}

// hasOwnForm reports whether the JSON of t does not follow from its kind.
func hasOwnForm(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	// From Go 1.27 on, encoding/json calls these too.
	_, to := p.MethodByName("MarshalJSONTo")
	_, from := p.MethodByName("UnmarshalJSONFrom")
	return to || from || t == reflect.TypeFor[json.Number]() || slices.ContainsFunc(ownForms, p.Implements)
}

var plainTag = regexp.MustCompile(`^[\w$@.:-]*(,omitempty|,omitzero)*$`)

// addFields adds the fields of the struct t, which is at index in the struct of s.
// It reports false if one of them needs a rule that only encoding/json implements.
func (s *shape) addFields(t reflect.Type, index []int, known shapes) bool {
	for f := range t.Fields() {
		tag, index := f.Tag.Get("json"), slices.Concat(index, f.Index)
		switch {
		case tag == "-", !f.IsExported() && !f.Anonymous:
			continue
		case f.Anonymous:
			if tag != "" || f.Type.Kind() != reflect.Struct || !s.addFields(f.Type, index, known) {
				return false
			}
			continue
		}
		name, options, _ := strings.Cut(tag, ",")
		next := field{
			shape: known.of(f.Type), key: `"` + cmp.Or(name, f.Name) + `":`, index: index,
			omitEmpty: strings.Contains(options, "omitempty"), omitZero: strings.Contains(options, "omitzero"),
		}
		clashes := slices.ContainsFunc(s.fields, func(other field) bool { return other.key == next.key })
		if clashes || !plainTag.MatchString(tag) || next.omitZero && hasOwnZero(f.Type) {
			return false
		}
		s.fields = append(s.fields, next)
	}
	return true
}

func hasOwnZero(t reflect.Type) bool {
	zeroer := reflect.TypeFor[interface{ IsZero() bool }]()
	return t.Implements(zeroer) || reflect.PointerTo(t).Implements(zeroer)
}
