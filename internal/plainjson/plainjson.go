// Package plainjson encodes and decodes as encoding/json does, in a fraction of
// the time.
//
// It knows only plain data: booleans, numbers, strings, and pointers, slices and
// structs of those. Every other part of a value, and every error, is left to
// encoding/json. The libraries that are as fast use package unsafe.
package plainjson

import (
	"bytes"
	"encoding/json"
	"reflect"
	"sync"
)

// Raw is the output of an encoder. A Codec[Raw] neither checks nor copies it, so
// nobody may change its bytes.
type Raw []byte

// MarshalJSON returns r.
func (r Raw) MarshalJSON() ([]byte, error) { return r, nil }

// Codec converts values of one type. It is safe for concurrent use.
type Codec[T any] struct {
	shape *shape
	raw   bool // T is Raw
	desks sync.Pool
}

// A desk is a pooled variable and buffer, for encoding one value at a time.
type desk[T any] struct {
	value T
	shape *shape // pinned to value
	text  []byte
}

// For returns the codec of T.
func For[T any]() *Codec[T] {
	c := &Codec[T]{shape: shapes{}.of(reflect.TypeFor[T]()), raw: reflect.TypeFor[T]() == reflect.TypeFor[Raw]()}
	c.desks.New = func() any {
		d := new(desk[T])
		d.shape = c.shape.pin(reflect.ValueOf(&d.value).Elem())
		return d
	}
	return c
}

// Marshal returns what encoding/json returns for a pointer to value, so it finds
// the same methods as decoding does.
func (c *Codec[T]) Marshal(value T) ([]byte, error) {
	if c.raw {
		return reflect.ValueOf(value).Bytes(), nil
	}
	d := c.desks.Get().(*desk[T])
	d.value = value
	var err error
	d.text, err = d.shape.encode(d.text[:0], reflect.ValueOf(&d.value).Elem())
	text := bytes.Clone(d.text)
	d.value = *new(T)
	c.desks.Put(d)
	if err != nil { // The error may point into the pooled variable, which the next caller reuses.
		return json.Marshal(new(value))
	}
	return text, nil
}

// Unmarshal replaces *into with the value of data. It does not detect every
// syntax error, so data must come from an encoder. The strings of the value
// share one copy of data.
func (c *Codec[T]) Unmarshal(data []byte, into *T) error {
	if c.raw {
		reflect.ValueOf(into).Elem().SetBytes(data)
		return nil
	}
	*into = *new(T)
	if r := (reader{string(data)}); r.decode(c.shape, reflect.ValueOf(into).Elem()) && r.rest == "" {
		return nil
	}
	*into = *new(T)
	return json.Unmarshal(data, into)
}
