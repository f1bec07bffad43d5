package httpservice

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strconv"
)

// maxFormBytes bounds a form, in which every field repeats the names of its parents.
const maxFormBytes = 1 << 20

var errForm = errors.New("payload must be a JSON object that takes at most 1 MiB as a form")

// encodeForm turns a JSON object into a form with the same order of fields. Nested values
// get names such as items[0][sku], which PHP and Rails read back. A null is left out.
func encodeForm(object []byte) ([]byte, error) {
	f := form{json: json.NewDecoder(bytes.NewReader(object))}
	f.json.UseNumber()
	if !json.Valid(object) || bytes.TrimSpace(object)[0] != '{' || f.add(nil) != nil {
		return nil, errForm
	}
	return bytes.TrimPrefix(f.encoded, []byte("&")), nil
}

type form struct {
	json    *json.Decoder
	encoded []byte
}

// add appends the next JSON value under an escaped name.
func (f *form) add(name []byte) error {
	token, err := f.json.Token()
	if err != nil || token == nil {
		return err
	}
	if open, nested := token.(json.Delim); nested {
		return f.addMembers(name, open == '{')
	}
	if f.encoded = fmt.Appendf(f.encoded, "&%s=%s", name, url.QueryEscape(fmt.Sprint(token))); len(f.encoded) > maxFormBytes {
		return errForm
	}
	return nil
}

// addMembers appends the rest of an object or an array.
func (f *form) addMembers(parent []byte, named bool) error {
	pattern := "%%5B%s%%5D"
	if len(parent) == 0 {
		pattern = "%s"
	}
	name := parent
	for i := 0; f.json.More(); i++ {
		key := strconv.Itoa(i)
		if named {
			token, _ := f.json.Token() // The JSON is valid.
			key = url.QueryEscape(fmt.Sprint(token))
		}
		name = fmt.Appendf(name[:len(parent)], pattern, key)
		if err := f.add(name); err != nil {
			return err
		}
	}
	_, err := f.json.Token()
	return err
}
