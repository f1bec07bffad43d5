// Package rowhead is the format of the line that may precede the events or tasks of an
// outbox row. It holds what their public JSON cannot.
//
// The line has the form of a task for the service "outbox". No process takes such a
// task, so a release that does not know the line leaves the row to one that does.
package rowhead

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/big"
)

// Head is a stored format.
type Head struct {
	Options *Options `json:"options,omitzero"`
	// Trace is the W3C traceparent of the request that wrote the row.
	Trace string `json:"trace,omitzero"`
	// Left is set once a part of the row is in the queue. It names the services that still
	// lack a task. Bit n says that the row's nth task for the service is in the queue.
	Left map[string]*big.Int `json:"left,omitzero"`
}

// Options is what the runner's options set, for each task of the row. A zero field sets
// nothing. Keys are digests, and one that is empty but not nil removes the task's key.
type Options struct {
	ID          string `json:"id,omitzero"`
	GeneratedID bool   `json:"generated_id,omitzero"`
	Kind        string `json:"kind,omitzero"`
	Ref         string `json:"ref,omitzero"`
	Priority    *int   `json:"priority,omitzero"`
	At          int64  `json:"at,omitzero"` // in Unix milliseconds
	Key         []byte `json:"key,omitzero"`
	Supersedes  []byte `json:"supersedes,omitzero"` // several keys, end to end
	OrderKey    []byte `json:"order_key,omitzero"`
	UniqueKey   []byte `json:"unique_key,omitzero"`
	UniqueMS    int64  `json:"unique_ms,omitzero"`
	Durable     bool   `json:"durable,omitzero"`
	NoResend    bool   `json:"no_resend,omitzero"`
	Alone       bool   `json:"alone,omitzero"`
}

// task is the runner's type of task, which only the runner can name.
type task[T any] interface {
	*T
	// Capture returns what apply sets on an empty task, and Restore sets that.
	Capture(apply func()) (*Options, error)
	Restore(*Options)
}

// New returns the head for a list of runner.Option and a trace.
func New[O ~func(P), P task[T], T any](opts []O, trace string) (h Head, err error) {
	if h.Trace = trace; len(opts) > 0 {
		t := P(new(T))
		h.Options, err = t.Capture(func() {
			for _, opt := range opts {
				opt(t)
			}
		})
	}
	return h, err
}

// OptionsOf returns a list of runner.Option with the effect of the one that [New] got.
func OptionsOf[O ~func(P), P task[T], T any](h Head) []O {
	if h.Options == nil {
		return nil
	}
	return []O{func(t P) { t.Restore(h.Options) }}
}

const prefix = `{"service":"outbox","payload":`

// Join returns the text of a row. An empty head adds nothing to body.
func (h Head) Join(body []byte) string {
	if h.Options == nil && h.Trace == "" && h.Left == nil {
		return string(body)
	}
	line, _ := json.Marshal(h) // No field can fail.
	return prefix + string(line) + "}\n" + string(body)
}

// Split is the reverse of [Head.Join].
func Split(row []byte) (h Head, body []byte, _ error) {
	rest, found := bytes.CutPrefix(row, []byte(prefix))
	if !found {
		return h, row, nil
	}
	line, body, found := bytes.Cut(rest, []byte("}\n"))
	if !found || json.Unmarshal(line, &h) != nil {
		return Head{}, row, errors.New(`the service "outbox" takes no tasks`)
	}
	return h, body, nil
}
