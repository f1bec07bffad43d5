package envconfig

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/internal/httpstatus"
	"github.com/postlude-dev/postlude/internal/smallsort"
	"github.com/postlude-dev/postlude/runner"
)

// breakerVars are APP_CB_<S>_* and APP_CB_DEFAULT_*.
type breakerVars struct {
	Threshold          count            `env:"THRESHOLD" envDefault:"3"`
	Cooldown           Seconds          `env:"COOLDOWN_SECONDS" envDefault:"30"`
	MaxCooldown        Seconds          `env:"MAX_COOLDOWN_SECONDS" unset:"300, or the cooldown if that is longer"`
	CooldownMultiplier multiplier       `env:"COOLDOWN_MULTIPLIER" envDefault:"2"`
	StateTTLBuffer     SecondsOrOff     `env:"STATE_TTL_BUFFER" envDefault:"300"`
	OnOpen             runner.OnOpen    `env:"ON_OPEN" unset:"requeue"`
	Strategy           breaker.Strategy `env:"STRATEGY" envDefault:"consecutive"`
	Window             Seconds          `env:"WINDOW_SECONDS" envDefault:"60"`
	FailureRate        percent          `env:"FAILURE_RATE" envDefault:"50"`
	MinRequests        count            `env:"MIN_REQUESTS" envDefault:"10"`
	SuccessThreshold   count            `env:"SUCCESS_THRESHOLD" envDefault:"1"`
	ProbeTTL           Seconds          `env:"PROBE_TTL_SECONDS" unset:"the cooldown"`
	SlowCall           SecondsOrOff     `env:"SLOW_CALL_SECONDS" unset:"off"`
	FailureStatusCodes httpstatus.Codes `env:"FAILURE_STATUS_CODES" unset:"429,5xx"`
	StoreURL           storeURL         `env:"STORE_URL" secret:"true" unset:"APP_CB_STORE_URL"`
}

// laneVars are APP_<S>_*, for every service. What is unset stays zero, which
// leaves the choice to the service's own code.
type laneVars struct {
	Enabled       Toggle          `env:"ENABLED" unset:"true; for a vendor, once its credentials are set"`
	Timeout       Seconds         `env:"TIMEOUT_SECONDS" unset:"3, or half the budget if that is less"`
	Concurrency   count           `env:"CONCURRENCY" unset:"the service's own"`
	BatchSize     count           `env:"BATCH_SIZE" unset:"the service's own"`
	Linger        linger          `env:"LINGER_SECONDS" unset:"off, or the service's own"`
	RatePerSecond rate            `env:"RATE_PER_SECOND" unset:"no limit"`
	MaxAge        Seconds         `env:"MAX_AGE_SECONDS" unset:"3 days, or less where the vendor takes less"`
	MaxAttempts   count           `env:"MAX_ATTEMPTS" unset:"25"`
	OnUnsure      runner.OnUnsure `env:"ON_UNSURE" unset:"resend"`

	FleetRatePerSecond rate   `env:"FLEET_RATE_PER_SECOND" unset:"no limit"`
	Ordered            Toggle `env:"ORDERED" unset:"false; true for Matomo"`
	ReplacesAccount    string `env:"REPLACES_ACCOUNT"`
}

// A service holds the variables of one name, which may have a breaker, a lane
// or both.
type service struct {
	breaker breakerVars
	lane    laneVars
	err     error // why the lane cannot be registered
}

// services holds the settings of every name, and does not change once loaded.
type services struct {
	defaults breakerVars
	named    map[string]service // by name in capitals
}

func (s *services) of(name string) service {
	if named, ok := s.named[capitals(name)]; ok {
		return named
	}
	return service{breaker: s.defaults}
}

func (s *services) breakerSettings(name string) (breaker.Settings, error) {
	v := s.of(name).breaker
	return breaker.Settings{
		Strategy:           v.Strategy,
		Threshold:          int(v.Threshold),
		Cooldown:           time.Duration(v.Cooldown),
		MaxCooldown:        time.Duration(v.MaxCooldown),
		CooldownMultiplier: float64(v.CooldownMultiplier),
		StateTTLBuffer:     max(time.Duration(v.StateTTLBuffer), time.Millisecond), // zero would select the default
		Window:             time.Duration(v.Window),
		FailureRate:        float64(v.FailureRate),
		MinRequests:        int(v.MinRequests),
		SuccessThreshold:   int(v.SuccessThreshold),
		ProbeTTL:           time.Duration(v.ProbeTTL),
		SlowCall:           time.Duration(v.SlowCall),
		FailureStatusCodes: slices.Clone(v.FailureStatusCodes),
	}, nil
}

func (s *services) runnerSettings(name string) (runner.Settings, error) {
	v := s.of(name)
	return runner.Settings{
		Disabled:      v.lane.Enabled == Off,
		Timeout:       time.Duration(v.lane.Timeout),
		Concurrency:   int(v.lane.Concurrency),
		BatchSize:     int(v.lane.BatchSize),
		Linger:        time.Duration(v.lane.Linger),
		RatePerSecond: float64(v.lane.RatePerSecond),
		MaxAge:        time.Duration(v.lane.MaxAge),
		MaxAttempts:   int(v.lane.MaxAttempts),
		OnOpen:        v.breaker.OnOpen,
		OnUnsure:      v.lane.OnUnsure,

		FleetRatePerSecond: float64(v.lane.FleetRatePerSecond),
		Ordered:            v.lane.Ordered == On,
		Unordered:          v.lane.Ordered == Off,
		ReplacesAccount:    v.lane.ReplacesAccount,
	}, v.err
}

// Service reads the variables that every service has, for a name that is known to be ours.
// It returns the value of APP_<S>_ENABLED.
func (l *Loader) Service(name string) Toggle { return l.services.load(l, capitals(name)).lane.Enabled }

// HasService reports whether [Loader.Service] has read the variables of name.
func (l *Loader) HasService(name string) bool {
	_, ok := l.services.named[capitals(name)]
	return ok
}

// Enabled returns the value of APP_<S>_ENABLED without reading it for good.
func (l *Loader) Enabled(name string) Toggle {
	return Read[laneVars](&Loader{Vars: l.Vars}, envname.Prefix(name)).Enabled
}

// load reads the variables of a name, given in capitals, that is known to be ours.
func (s *services) load(l *Loader, name string) service {
	prefix := appPrefix + name + "_"
	v := service{breaker: readBreaker(l, name), lane: Read[laneVars](l, prefix)}
	s.named[name] = v
	return v
}

func readBreaker(l *Loader, name string) breakerVars {
	prefix := breakerPrefix + name + "_"
	v := Read[breakerVars](l, slices.Compact([]string{prefix, breakerPrefix + defaultName + "_"})...)
	if v.MaxCooldown != 0 && v.MaxCooldown < v.Cooldown {
		// Blame what this name sets. What it inherits was reported for DEFAULT.
		if variable := l.source(prefix+"MAX_COOLDOWN_SECONDS", false); variable != "" && !l.failed(variable) {
			l.Fail(variable, "must be at least the cooldown, %v s (it is %v)", v.Cooldown, v.MaxCooldown)
		} else if variable := l.source(prefix+"COOLDOWN_SECONDS", false); variable != "" && !l.failed(variable) {
			l.Fail(variable, "must be at most the maximum cooldown, %v s, or have %sMAX_COOLDOWN_SECONDS beside it (it is %v)", v.MaxCooldown, prefix, v.Cooldown)
		}
	}
	return v
}

// loadOwn reads the variables of the user's own breakers and services.
//
// APP_CB_SEARCH_THRESHOLD is surely ours, but APP_SEARCH_TIMEOUT_SECONDS by
// itself may be the application's, and must not stop it. A fault in such a
// variable is an error only when a service of that name is registered. Until
// then a value that cannot be read draws a warning.
func (s *services) loadOwn(l *Loader) {
	for _, name := range s.namesIn(l, breakerPrefix, settingsOf[breakerVars]("")) {
		s.load(l, name)
	}
	for _, name := range s.namesIn(l, appPrefix, settingsOf[laneVars]("")) {
		prefix, trial := appPrefix+name+"_", &Loader{Vars: l.Vars}
		v := service{breaker: s.defaults, lane: Read[laneVars](trial, prefix)}
		for _, p := range trial.problems {
			l.Warn(p.Variable, "%s, if it is meant for a service named %s", p.Message, strings.ToLower(name))
		}
		if trial.problems != nil {
			v.err = &Error{Problems: trial.problems}
		}
		s.named[name] = v
		l.settings = append(l.settings, trial.settings...)
		l.Variables = append(l.Variables, slices.DeleteFunc(trial.Variables, func(v Variable) bool { return v.Source == "" })...)
	}
}

// namesIn returns each new NAME for which a variable prefix+NAME_KEY is set.
// The longest key wins: APP_CB_X_SUCCESS_THRESHOLD belongs to X.
func (s *services) namesIn(l *Loader, prefix string, keys []setting) []string {
	smallsort.Func(keys, func(a, b setting) int { return cmp.Compare(len(b.key), len(a.key)) })
	names := map[string]bool{}
	for variable := range l.Vars {
		rest, ok := strings.CutPrefix(variable, prefix)
		reserved := prefix == appPrefix && (strings.HasPrefix(variable, breakerPrefix) || strings.HasPrefix(variable, runnerPrefix))
		if !ok || reserved || variable != capitals(variable) || has(l.settings, variable) {
			continue
		}
		i := slices.IndexFunc(keys, func(k setting) bool { return strings.HasSuffix("_"+rest, "_"+k.key) })
		if i >= 0 && len(rest) > len(keys[i].key)+1 {
			names[strings.TrimSuffix(rest, "_"+keys[i].key)] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

// settingsNear lists the settings of the user's services that variable might
// have been meant for.
func (s *services) settingsNear(variable string) []setting {
	var settings []setting
	for i, r := range variable {
		switch prefix := variable[:i+1]; {
		case r != '_' || prefix == appPrefix || prefix == breakerPrefix:
		case strings.HasPrefix(prefix, breakerPrefix):
			settings = append(settings, settingsOf[breakerVars](prefix)...)
		default:
			if _, ok := s.named[variable[len(appPrefix):i]]; ok {
				settings = append(settings, settingsOf[laneVars](prefix)...)
			}
		}
	}
	return settings
}

// storeURLs returns the stores that differ from the common one, by name.
func (s *services) storeURLs() map[string]string {
	urls := map[string]string{}
	for name, v := range s.named {
		if v.breaker.StoreURL != s.defaults.StoreURL {
			urls[name] = string(v.breaker.StoreURL)
		}
	}
	return urls
}
