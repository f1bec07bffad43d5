// Package settings lets package config fill in the Config of a destination's factory,
// without making reflection a part of the public API.
package settings

import "reflect"

// Holder is embedded in a factory, and holds its Config.
type Holder struct{ value reflect.Value }

func (h *Holder) holder() *Holder { return h }

type embedder interface{ holder() *Holder }

// Of returns the Config that the factory holds.
func Of(factory embedder) reflect.Value { return factory.holder().value }

// Set replaces the Config that the factory holds.
func Set(factory embedder, config reflect.Value) { factory.holder().value = config }
