package breaker

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Strategy is the rule by which a closed breaker opens.
type Strategy string

const (
	// Consecutive opens at Threshold failures in a row. A success clears the count,
	// once its process has heard of the failures: up to 500 ms later with a SQL store.
	Consecutive Strategy = "consecutive"
	// Count opens at Threshold failures within Window, whatever else succeeds.
	Count Strategy = "count"
	// Rate opens when Window holds at least MinRequests calls, of which at
	// least FailureRate per cent failed.
	Rate Strategy = "rate"
)

// neverTrips is the Threshold from which a breaker opens only by hand.
const neverTrips = 999_999

// maxDuration keeps every sum of settings far from overflow.
const maxDuration = 10 * 365 * 24 * time.Hour

// Settings tune one breaker. A zero field selects its default. Processes that
// share a breaker should give it the same settings.
type Settings struct {
	// Disabled lets every call through and keeps no state.
	Disabled bool

	// Strategy decides when the breaker opens. The default is Consecutive.
	Strategy Strategy

	// Threshold is the number of failures that opens a Consecutive or Count
	// breaker. The default is 3. From 999999 up, a breaker of any strategy
	// opens only by hand.
	Threshold int

	// Cooldown is how long the breaker stays open at first. The default is 30 s.
	Cooldown time.Duration

	// MaxCooldown caps the cooldown and any [Pause]. The default is 300 s, or
	// Cooldown if that is longer.
	MaxCooldown time.Duration

	// CooldownMultiplier lengthens the cooldown at each failed probe. The
	// default is 2; 1 keeps the cooldown constant.
	CooldownMultiplier float64

	// StateTTLBuffer is how long state outlives MaxCooldown. A breaker whose
	// state has not changed for their sum starts afresh, unless it is forced.
	// The default is 300 s.
	StateTTLBuffer time.Duration

	// Window is how far Count and Rate look back. It slides in steps of a
	// sixtieth. The default is 60 s.
	Window time.Duration

	// FailureRate is the share of failures, in per cent, that opens a Rate
	// breaker. The default is 50.
	FailureRate float64

	// MinRequests is the number of calls that Window must hold before a Rate
	// breaker can open. The default is 10.
	MinRequests int

	// SuccessThreshold is the number of probes that must succeed in a row to
	// close the breaker. The default is 1.
	SuccessThreshold int

	// ProbeTTL is how long a probe that never reports keeps others out. The
	// default is the current cooldown. A probe always has until a little after
	// its context's deadline.
	ProbeTTL time.Duration

	// SlowCall, if set, makes a success that takes longer count as a failure.
	// The caller still gets the call's own result.
	SlowCall time.Duration

	// FailureStatusCodes are the HTTP statuses that count as failures in a
	// [*StatusError]. The default is 429 and every 5xx.
	FailureStatusCodes []int

	// Classify, if set, decides how a non-nil error without a [Mark] counts.
	// Returning the zero Outcome leaves the decision to the default rules.
	Classify func(error) Outcome

	// Store overrides Config.Store for this breaker. A [NewMemoryStore] keeps
	// the breaker local to the process.
	Store Store
}

// Resolve returns s with its defaults filled in, or an error that names every
// field that is out of range. [Registry.Get] calls it; call it yourself to
// check settings at start-up, before any breaker needs them.
func (s Settings) Resolve() (Settings, error) {
	s.Strategy = cmp.Or(s.Strategy, Consecutive)
	s.Threshold = cmp.Or(s.Threshold, 3)
	s.Cooldown = cmp.Or(s.Cooldown, 30*time.Second)
	s.MaxCooldown = cmp.Or(s.MaxCooldown, max(300*time.Second, s.Cooldown))
	s.CooldownMultiplier = cmp.Or(s.CooldownMultiplier, 2)
	s.StateTTLBuffer = cmp.Or(s.StateTTLBuffer, 300*time.Second)
	s.Window = cmp.Or(s.Window, time.Minute)
	s.FailureRate = cmp.Or(s.FailureRate, 50)
	s.MinRequests = cmp.Or(s.MinRequests, 10)
	s.SuccessThreshold = cmp.Or(s.SuccessThreshold, 1)
	s.FailureStatusCodes = slices.Clone(s.FailureStatusCodes)
	if err := s.validate(); err != nil {
		return Settings{}, err
	}
	return s, nil
}

// off reports whether no failures can open the breaker.
func (s *Settings) off() bool { return s.Disabled || s.Threshold >= neverTrips }

func (s *Settings) validate() error {
	var errs []error
	check := func(ok bool, field, rule string) {
		if !ok {
			errs = append(errs, fmt.Errorf("%s must be %s", field, rule))
		}
	}
	duration := func(d time.Duration, field string) {
		check(d >= 0 && d <= maxDuration, field, "between 0 and 10 years")
	}
	check(s.Strategy == Consecutive || s.Strategy == Count || s.Strategy == Rate, "Strategy", "consecutive, count or rate")
	check(s.Threshold > 0, "Threshold", "positive")
	duration(s.Cooldown, "Cooldown")
	duration(s.MaxCooldown, "MaxCooldown")
	check(s.MaxCooldown >= s.Cooldown, "MaxCooldown", "at least Cooldown")
	check(s.CooldownMultiplier >= 1, "CooldownMultiplier", "at least 1")
	duration(s.StateTTLBuffer, "StateTTLBuffer")
	duration(s.Window, "Window")
	check(s.FailureRate > 0 && s.FailureRate <= 100, "FailureRate", "above 0 and at most 100")
	check(s.MinRequests > 0, "MinRequests", "positive")
	check(s.SuccessThreshold > 0, "SuccessThreshold", "positive")
	duration(s.ProbeTTL, "ProbeTTL")
	duration(s.SlowCall, "SlowCall")
	check(!slices.ContainsFunc(s.FailureStatusCodes, func(code int) bool { return code < 100 || code > 599 }),
		"FailureStatusCodes", "between 100 and 599")
	return errors.Join(errs...)
}
