package sandbox

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// object reads a JSON object field by field. Unlike decoding into a struct, it
// is case-sensitive, tells absent from zero, and names the path of what
// is wrong. It keeps the first error, which it shares with its children, so a
// caller reads on and checks once.
type object struct {
	raw    json.RawMessage
	path   string
	unread map[string]json.RawMessage
	first  *error
}

// readObject starts on raw, which errors will call path.
func readObject(path string, raw []byte) *object {
	o := &object{raw: raw, path: path, first: new(error)}
	if !utf8.Valid(raw) || json.Unmarshal(raw, &o.unread) != nil || o.unread == nil {
		o.fail("", "must be a JSON object in UTF-8")
	}
	return o
}

func (o *object) err() error { return *o.first }

func (o *object) pathOf(key string) string {
	if path := strings.Trim(o.path+"."+key, "."); path != "" {
		return path
	}
	return "the body"
}

func (o *object) fail(key, why string) {
	if *o.first == nil {
		*o.first = fmt.Errorf("%s %s", o.pathOf(key), why)
	}
}

// check fails unless ok.
func (o *object) check(ok bool, key, why string) {
	if !ok {
		o.fail(key, why)
	}
}

// has reports whether a field is yet to be read, and not null.
func (o *object) has(key string) bool {
	raw, ok := o.unread[key]
	return ok && string(raw) != "null"
}

// trimRaw removes from raw the fields read so far, which keeps credentials out
// of a record.
func (o *object) trimRaw() { o.raw = encode(o.unread) }

// rest returns the keys not yet read, sorted.
func (o *object) rest() []string { return slices.Sorted(maps.Keys(o.unread)) }

// close fails if a field that is not null was never read.
func (o *object) close() {
	for _, key := range o.rest() {
		o.check(!o.has(key), key, "is not a known field")
	}
}

// end closes o and returns the first error.
func (o *object) end() error {
	o.close()
	return o.err()
}

// optional reads a field, or returns the zero value if it is absent or null.
func optional[T any](o *object, key string) T {
	var v T
	if raw, ok := o.unread[key]; ok {
		delete(o.unread, key)
		o.check(json.Unmarshal(raw, &v) == nil, key, "has the wrong type")
	}
	return v
}

// allow checks the type of optional fields whose values are of no interest.
func allow[T any](o *object, keys ...string) {
	for _, key := range keys {
		optional[T](o, key)
	}
}

// required reads a field that must be neither absent, null nor "".
func required[T any](o *object, key string) T {
	o.check(o.has(key) && string(o.unread[key]) != `""`, key, "must be set")
	return optional[T](o, key)
}

// text reads an optional string of at most limit characters.
func (o *object) text(key string, limit int) string {
	s := optional[string](o, key)
	if utf8.RuneCountInString(s) > limit {
		o.fail(key, fmt.Sprintf("must have at most %d characters", limit))
	}
	return s
}

// oneOf reads an optional string that must be one of allowed.
func (o *object) oneOf(key string, allowed ...string) string {
	s := optional[string](o, key)
	if s != "" && !slices.Contains(allowed, s) {
		o.fail(key, "must be one of "+strings.Join(allowed, ", "))
	}
	return s
}

// number reads an optional number, which may be in quotes.
func (o *object) number(key string) float64 {
	n := optional[json.Number](o, key)
	f, err := n.Float64()
	o.check(n == "" || err == nil, key, "must be a number")
	return f
}

// millis turns the value of a field into a time, and fails if it looks like
// another unit than Unix milliseconds.
func (o *object) millis(key string, ms int64) time.Time {
	o.check(ms >= 1e11 && ms < 1e14, key, "must be in Unix milliseconds")
	return time.UnixMilli(ms).UTC()
}

// child reads a required object.
func (o *object) child(key string) *object {
	return o.adopt(readObject(o.pathOf(key), required[json.RawMessage](o, key)))
}

// children reads an optional array of objects.
func (o *object) children(key string) []*object {
	list := o.batch(key)
	for _, c := range list {
		o.adopt(c)
	}
	return list
}

// batch is children for objects that fail on their own, leaving o intact.
func (o *object) batch(key string) []*object {
	var list []*object
	for i, raw := range optional[[]json.RawMessage](o, key) {
		list = append(list, readObject(fmt.Sprintf("%s[%d]", o.pathOf(key), i), raw))
	}
	return list
}

func (o *object) adopt(c *object) *object {
	if *o.first == nil {
		*o.first = c.err()
	}
	c.first = o.first
	return c
}
