package breaker

import "fmt"

// Detached returns a new breaker that the registry does not keep, list or count, and whose state
// stays in memory whatever s.Store is. It is for endpoints that are too many for [Registry.Get].
func (r *Registry) Detached(name string, s Settings) (*Breaker, error) {
	s.Store, s.Disabled = nil, s.Disabled || r.config.Disabled
	s, err := s.Resolve()
	if err != nil {
		return nil, fmt.Errorf("breaker: settings of %q: %w", name, err)
	}
	b := newBreaker(r, name, s, nil)
	b.batchStart.Store(int64(r.elapsed()))
	return b, nil
}
