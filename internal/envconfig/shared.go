package envconfig

import "reflect"

// config.Config has each field of [Config] under the same name, and cannot embed it without breaking
// its users' literals. These two copy the fields by name, so a new setting needs no line here.
// Warnings, whose types differ, are left to the caller.

// To copies c into a config.Config.
func To[Wider any](c *Config, wider *Wider) { copyShared(reflect.ValueOf(wider), reflect.ValueOf(c)) }

// From returns the part of a config.Config that concerns no vendor.
func From[Wider any](wider *Wider) (c Config) {
	copyShared(reflect.ValueOf(&c), reflect.ValueOf(wider))
	return c
}

func copyShared(to, from reflect.Value) {
	for f := range reflect.TypeFor[Config]().Fields() {
		if f.Name != "Warnings" {
			to.Elem().FieldByName(f.Name).Set(from.Elem().FieldByName(f.Name))
		}
	}
}
