package meta

import (
	"bytes"
	"encoding/json"
	"errors"
	"strconv"
	"time"

	"github.com/postlude-dev/postlude/internal/plainjson"
)

// maxEventAge is Meta's limit of 7 days, less a margin for clocks and transit:
// one event past it fails its whole batch.
const maxEventAge = 7*24*time.Hour - 10*time.Minute

var (
	errTooOld  = errors.New("the event is older than the 7 days that Meta accepts")
	errNoEvent = errors.New("the payload is no event for Meta")
)

// payload is the JSON of a [serverEvent]. Most go into a request as they are: decoding
// and encoding them again would be most of a worker's work. A key can be found by a plain
// search, because a quote inside a string is always escaped.
type payload = plainjson.Raw

var serverEvents = plainjson.For[serverEvent]()

func checkAge(p payload) error {
	_, rest, _ := bytes.Cut(p, []byte(`"event_time":`))
	digits, _, _ := bytes.Cut(rest, []byte(","))
	switch seconds, err := strconv.ParseInt(string(digits), 10, 64); {
	case err != nil:
		return errNoEvent
	case time.Since(time.Unix(seconds, 0)) > maxEventAge:
		return errTooOld
	}
	return nil
}

// encodeRequest returns the body of a call.
func encodeRequest(a *account, batch []payload) ([]byte, error) {
	head, err := json.Marshal(a)
	if err != nil {
		return nil, err
	}
	size := len(head) + len(`"data":[]}`)
	for _, p := range batch {
		size += len(p) + len(",")
	}
	body := append(append(make([]byte, 0, size), head[:len(head)-1]...), `,"data":[`...)
	for i, p := range batch {
		if bytes.Contains(p, []byte(`properties":`)) {
			if p, err = flattenProperties(p); err != nil {
				return nil, err
			}
		}
		if i > 0 {
			body = append(body, ',')
		}
		body = append(body, p...)
	}
	return append(body, "]}"...), nil
}

// flattenProperties makes both kinds of properties members of custom_data.
func flattenProperties(p payload) (_ payload, err error) {
	var flat struct {
		serverEvent
		Data json.RawMessage `json:"custom_data,omitzero"` // hides the embedded one
	}
	e := &flat.serverEvent
	if serverEvents.Unmarshal(p, e) != nil {
		return nil, errNoEvent // The decoder's own message may quote the payload.
	}
	if flat.Data, err = e.Data.flatten(); err != nil {
		return nil, err
	}
	flat.Data, e.Properties = joinObjects(flat.Data, []byte(e.Properties)), ""
	return json.Marshal(flat)
}

// flatten returns the JSON of d with its Properties beside the other fields, or
// nil if d is empty.
func (d CustomData) flatten() (json.RawMessage, error) {
	properties := d.Properties
	d.Properties = nil
	fields, err := json.Marshal(d)
	if err != nil {
		return nil, err
	}
	if len(properties) == 0 {
		return joinObjects(fields, nil), nil
	}
	own, err := json.Marshal(properties)
	return joinObjects(fields, own), err
}

// joinObjects returns the JSON object with the members of a and b, or nil if there are none.
func joinObjects(a, b []byte) []byte {
	const empty = len("{}")
	switch {
	case len(a) > empty && len(b) > empty:
		return append(append(a[:len(a)-1], ','), b[1:]...)
	case len(a) > empty:
		return a
	case len(b) > empty:
		return b
	}
	return nil
}
