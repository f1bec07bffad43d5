package envconfig

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/postlude-dev/postlude/breaker"
)

// unclaimed holds the variables of the user's own services and breakers until the program uses
// their name. Only then can a misspelt name be told from that of another service.
type unclaimed struct {
	log func() *slog.Logger
	set map[string]string // every variable that is set

	mu     sync.Mutex
	byName map[string][]string // by name in capitals
}

// breakerSettings returns [breaker.Config.Settings], which also looks for misspellings of each name that it gets.
// Each service has a breaker of its name, so it sees those too.
func (l *Loader) breakerSettings(c *Config, vendors []string) func(string) (breaker.Settings, error) {
	u := &unclaimed{set: l.Vars, byName: map[string][]string{}, log: func() *slog.Logger {
		return cmp.Or(c.Logger, l.Logger(), slog.Default())
	}}
	for name := range l.services.named {
		if !slices.Contains(vendors, name) {
			u.watch(l, name)
		}
	}
	return func(name string) (breaker.Settings, error) {
		u.claim(name)
		return l.services.breakerSettings(name)
	}
}

// watch adds the variables of a name that are set and have drawn no warning.
func (u *unclaimed) watch(l *Loader, name string) {
	for _, s := range slices.Concat(settingsOf[breakerVars](breakerPrefix+name+"_"), settingsOf[laneVars](appPrefix+name+"_")) {
		if l.Vars[s.name()] != "" && !slices.ContainsFunc(l.warnings, func(p Problem) bool { return p.Variable == s.name() }) {
			u.byName[name] = append(u.byName[name], s.name())
		}
	}
}

// claim notes that the program uses a name, and warns once of each variable that was probably meant for it.
func (u *unclaimed) claim(name string) {
	for _, p := range u.nearMisses(capitals(name)) {
		p.Log(context.Background(), u.log())
	}
}

func (u *unclaimed) nearMisses(name string) (warnings []Problem) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.byName, name)
	for _, other := range slices.Sorted(maps.Keys(u.byName)) {
		if !misspelt(other, name) {
			continue
		}
		for _, variable := range u.byName[other] {
			if meant := strings.Replace(variable, "_"+other+"_", "_"+name+"_", 1); u.set[meant] == "" {
				warnings = append(warnings, Problem{variable, "names no service or breaker that is in use so far: did you mean " + meant + "?"})
			}
		}
		delete(u.byName, other)
	}
	return warnings
}
