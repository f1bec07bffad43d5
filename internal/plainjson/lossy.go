package plainjson

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
)

// EncodesNothing reports whether T is a struct that has fields, and would be encoded without any.
func EncodesNothing[T any]() bool {
	t := reflect.TypeFor[T]()
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	p := reflect.PointerTo(t)
	if t.Kind() != reflect.Struct || t.NumField() == 0 ||
		p.Implements(reflect.TypeFor[json.Marshaler]()) || p.Implements(reflect.TypeFor[encoding.TextMarshaler]()) {
		return false
	}
	return !slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
		embedded := f.Anonymous && f.Type.Kind() == reflect.Struct
		return f.IsExported() && !embedded && f.Tag.Get("json") != "-"
	})
}
