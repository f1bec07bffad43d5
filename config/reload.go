package config

import (
	"maps"
	"slices"
)

// origin is how a Config was loaded.
type origin struct {
	vars    map[string]string
	load    func(vars map[string]string) (*Worker, error)
	secrets map[string]string // those from files, by variable
}

// Reload loads the same variables again, and so reads each secret's file again. It returns
// the new settings, and the variables whose files have changed since c was loaded. It does
// not change c. A Config that was built by hand is returned as it is.
//
// Outside a worker, only Config is set in the result.
func (c *Config) Reload() (_ *Worker, changed []string, _ error) {
	if c.origin == nil {
		return &Worker{Config: c}, nil, nil
	}
	fresh, err := c.origin.load(c.origin.vars)
	if err != nil {
		return nil, nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(fresh.origin.secrets)) {
		if fresh.origin.secrets[name] != c.origin.secrets[name] {
			changed = append(changed, name)
		}
	}
	return fresh, changed, nil
}

// origin returns the way to repeat what l has done.
func (l *loader) origin() *origin {
	own, alwaysSend, inWorker := Loader{Destinations: l.destinations}, l.alwaysSend, l.inWorker
	return &origin{vars: l.Vars, secrets: l.Secrets, load: func(vars map[string]string) (*Worker, error) {
		again := own.start(vars)
		if again.alwaysSend = alwaysSend; inWorker {
			return again.loadWorker()
		}
		c, err := again.load()
		return &Worker{Config: c}, err
	}}
}
