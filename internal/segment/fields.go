package segment

import (
	"iter"
	"strings"

	"github.com/tidwall/gjson"
)

// paths are the places of one value in a message, best first, in normal names with dots between them.
type paths []string

// known holds every path of the tables, and those of the objects around them. It is true
// for the latter. Only [at] writes to it, as the package starts.
var known = map[string]bool{}

// at declares paths, which spaces separate. One in "traits" stands for "context.traits" too.
func at(list string) (all paths) {
	for path := range strings.FieldsSeq(list) {
		if strings.HasPrefix(path, "traits.") {
			all = append(all, declare("context."+path))
		}
		all = append(all, declare(path))
	}
	return all
}

func declare(path string) (normalPath string) {
	for name := range strings.SplitSeq(path, ".") {
		if normalPath != "" {
			known[normalPath] = true
		}
		normalPath = join(normalPath, name)
	}
	if !known[normalPath] {
		known[normalPath] = false
	}
	return normalPath
}

func join(parent, name string) string {
	if parent == "" {
		return normal(name)
	}
	return parent + "." + normal(name)
}

// fields holds the values that a message, a batch or a product has at the known paths.
// They are collected in one pass, so that a look-up costs the same in a body of any size.
type fields struct {
	values map[string]gjson.Result
	// otherTraits is set if there are traits at no known path.
	otherTraits bool
}

func (f *fields) collect(parent string, object gjson.Result) {
	if !object.IsObject() {
		return
	}
	if f.values == nil {
		f.values = map[string]gjson.Result{}
	}
	for name, value := range object.ForEach {
		path := join(parent, name.Str)
		isParent, isKnown := known[path]
		if !isKnown {
			f.otherTraits = f.otherTraits || strings.Contains(parent, "traits")
			continue
		}
		if _, has := f.values[path]; !has && value.Type != gjson.Null && value.Raw != `""` {
			f.values[path] = value
		}
		if isParent {
			f.collect(path, value)
		}
	}
}

// all yields the values at those of the paths that have one.
func (f *fields) all(at paths) iter.Seq[gjson.Result] {
	return func(yield func(gjson.Result) bool) {
		for _, path := range at {
			if value, has := f.values[path]; has && !yield(value) {
				return
			}
		}
	}
}

// reader looks values up in a message and then in its batch, and remembers which it has taken.
type reader struct {
	own, batch *fields
	taken      map[string]bool
}

func newReader(own, batch *fields) reader { return reader{own, batch, map[string]bool{}} }

// find returns the first text or number at the paths, and its path.
func (r reader) find(at paths) (gjson.Result, string) {
	for _, from := range [...]*fields{r.own, r.batch} {
		for _, path := range at {
			if value := from.values[path]; value.Type == gjson.String || value.Type == gjson.Number {
				return value, path
			}
		}
	}
	return gjson.Result{}, ""
}

func (r reader) has(at paths) bool {
	_, path := r.find(at)
	return path != ""
}

// take is find for a value that must not also become a property.
func (r reader) take(at paths) gjson.Result {
	value, path := r.find(at)
	r.taken[path] = true
	return value
}

// drop keeps all the paths from becoming properties.
func (r reader) drop(at paths) {
	for _, path := range at {
		r.taken[path] = true
	}
}

// fill takes the fields of t.
func (r reader) fill(t table) object {
	o := object{}
	for field, at := range t {
		if value := r.take(at); value.Exists() {
			o[field] = value.Raw
		}
	}
	return o
}

// object is a JSON object under construction. Its values are JSON, and an empty one is left out.
type object map[string]string

func (o object) encode() string {
	text := []byte{'{'}
	for name, value := range o {
		if value == "" {
			continue
		}
		if len(text) > 1 {
			text = append(text, ',')
		}
		text = append(append(gjson.AppendJSONString(text, name), ':'), value...)
	}
	return string(append(text, '}'))
}

func quote(s string) string { return string(gjson.AppendJSONString(nil, s)) }

func list(values []string) string { return "[" + strings.Join(values, ",") + "]" }

// text returns a string's content, and a number as it was written.
func text(value gjson.Result) string {
	if value.Type == gjson.Number {
		return value.Raw
	}
	return strings.TrimSpace(value.Str)
}
