package operate

import (
	"context"
	"errors"
	"maps"

	"github.com/postlude-dev/postlude/breaker"
)

var breakerActions = map[string]func(*breaker.Breaker, context.Context, string, string) error{
	"reset":   (*breaker.Breaker).Reset,
	"open":    (*breaker.Breaker).ForceOpen,
	"close":   (*breaker.Breaker).ForceClosed,
	"release": (*breaker.Breaker).Release,
}

// ChangeBreaker applies reset, open, close or release to a breaker that the
// status lists, and returns its new status.
func (f Fleet) ChangeBreaker(ctx context.Context, name, action string, by Author) (breaker.Status, error) {
	act, ok := breakerActions[action]
	if !ok {
		return breaker.Status{}, unknown("action", action, breakerActions)
	}
	if err := by.validate(); err != nil {
		return breaker.Status{}, err
	}
	b, err := f.knownBreaker(ctx, name)
	if err != nil {
		return breaker.Status{}, err
	}
	err = act(b, ctx, by.Who, by.Why)
	if errors.Is(err, breaker.ErrDisabled) {
		err = mistakef(ErrInvalid, "the breaker %q is disabled by the settings, and lets every call through", name)
	}
	return b.Status(), err
}

// knownBreaker refuses a name that the registry would create, so that a typo
// does not pass for a change.
func (f Fleet) knownBreaker(ctx context.Context, name string) (*breaker.Breaker, error) {
	status, err := f.Status(ctx)
	if err != nil {
		return nil, err
	}
	if status.Services[name].Breaker != nil {
		return f.Breakers.Get(name)
	}
	if status.Store.Stale {
		return nil, errStale
	}
	maps.DeleteFunc(status.Services, func(_ string, s Service) bool { return s.Breaker == nil })
	return nil, unknown("breaker", name, status.Services)
}
