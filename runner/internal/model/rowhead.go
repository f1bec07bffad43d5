package model

import (
	"math"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/internal/outbox/rowhead"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// unsetKey tells a key that no option has touched from one that an option has removed.
var unsetKey = strings.Repeat("\x00", bundle.KeySize)

// Capture returns, for an outbox row, the options that apply sets on the empty task t.
func (t *Task) Capture(apply func()) (*rowhead.Options, error) {
	t.Priority, t.Keys, t.Flags = math.MinInt, unsetKey, bundle.Replaceable
	e := t.Extend()
	e.OrderKey, e.UniqueKey = unsetKey, unsetKey
	apply()

	ifSet := func(key string) []byte {
		if key == unsetKey {
			return nil
		}
		return append([]byte{}, key...)
	}
	o := &rowhead.Options{
		ID: t.ID, GeneratedID: t.ID != "" && !t.Has(bundle.Named), Kind: e.Kind, Ref: e.Ref,
		Key: ifSet(t.OwnKey()), Supersedes: append([]byte(nil), t.Keys[len(t.OwnKey()):]...),
		OrderKey: ifSet(e.OrderKey), UniqueKey: ifSet(e.UniqueKey), UniqueMS: e.UniqueFor,
		Durable: t.Has(bundle.Durable), NoResend: t.Has(bundle.NoResend), Alone: t.BatchLimit == 1,
	}
	if !t.Due.IsZero() {
		o.At = t.Due.UnixMilli()
	}
	if t.Priority != math.MinInt {
		o.Priority = &t.Priority
	}
	t.Keys = strings.TrimPrefix(t.Keys, unsetKey)
	return o, Validate(t)
}

// Restore sets the options of an outbox row, and leaves the task's others as they are.
func (t *Task) Restore(o *rowhead.Options) {
	flag := func(f bundle.Flags, on bool) {
		if t.Flags &^= f; on {
			t.Flags |= f
		}
	}
	if o.ID != "" {
		t.ID = o.ID
		flag(bundle.Named, !o.GeneratedID)
	}
	if o.Kind != "" || o.Ref != "" {
		t.Extend().Kind, t.Extra.Ref = o.Kind, o.Ref
	}
	if o.Priority != nil {
		t.Priority = *o.Priority
	}
	if o.At != 0 {
		t.Due = time.UnixMilli(o.At)
	}
	if o.Key != nil {
		t.Keys = string(o.Key) + t.Keys[len(t.OwnKey()):]
		flag(bundle.Replaceable, len(o.Key) > 0)
	}
	t.Keys += string(o.Supersedes)
	if o.OrderKey != nil {
		t.Extend().OrderKey = string(o.OrderKey)
	}
	if o.UniqueKey != nil {
		t.Extend().UniqueKey, t.Extra.UniqueFor = string(o.UniqueKey), o.UniqueMS
	}
	if o.Alone {
		t.BatchLimit = 1
	}
	flag(bundle.Durable, o.Durable || t.Has(bundle.Durable))
	flag(bundle.NoResend, o.NoResend || t.Has(bundle.NoResend))
}
