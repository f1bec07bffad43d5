package breaker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Status describes a breaker at one moment. Its times are on the store's clock.
// In JSON its durations are numbers of seconds.
type Status struct {
	// State is HalfOpen from the end of the cooldown, even before a probe starts.
	State State
	// Forced reports that an operator has forced the breaker into State.
	Forced bool
	// Failures is the length of the streak, or the count within the window.
	Failures int
	// LastFailure is zero if nothing has failed since the breaker last closed.
	LastFailure time.Time
	// OpenedAt is zero while the breaker is closed.
	OpenedAt time.Time
	// OpensFor is what is left of the cooldown.
	OpensFor time.Duration
	// Cooldown is the length of this opening or, while closed, of the next.
	Cooldown time.Duration
	// Off reports that no failures can open the breaker: it is disabled, or its
	// threshold is 999999 or more.
	Off bool
}

type statusJSON struct {
	State       State      `json:"state"`
	Failures    int        `json:"failures"`
	LastFailure *time.Time `json:"lastFailure"`
	OpensFor    seconds    `json:"opensFor"`
	Cooldown    seconds    `json:"cooldown"`
	Forced      bool       `json:"forced,omitzero"`
	OpenedAt    time.Time  `json:"openedAt,omitzero"`
	Off         bool       `json:"off,omitzero"`
}

// MarshalJSON writes state, failures, lastFailure (null if there is none),
// opensFor and cooldown, and forced, openedAt and off when they apply.
func (s Status) MarshalJSON() ([]byte, error) {
	return json.Marshal(statusJSON{
		State: s.State, Failures: s.Failures, LastFailure: orNull(s.LastFailure),
		OpensFor: seconds(s.OpensFor.Round(time.Millisecond)), Cooldown: seconds(s.Cooldown),
		Forced: s.Forced, OpenedAt: s.OpenedAt, Off: s.Off,
	})
}

// UnmarshalJSON reads what MarshalJSON writes.
func (s *Status) UnmarshalJSON(data []byte) error {
	var j statusJSON
	if err := json.Unmarshal(data, &j); err != nil {
		return err
	}
	*s = Status{
		State: j.State, Forced: j.Forced, Failures: j.Failures, OpenedAt: j.OpenedAt, Off: j.Off,
		OpensFor: time.Duration(j.OpensFor), Cooldown: time.Duration(j.Cooldown),
	}
	if j.LastFailure != nil {
		s.LastFailure = *j.LastFailure
	}
	return nil
}

// Status describes the breaker as this process last saw it. It never claims the
// probe, and waits for the store only until the state has first been read.
func (b *Breaker) Status() Status {
	if b == nil {
		return Status{State: Closed}
	}
	snap := b.snap.Load()
	if snap.unloaded {
		snap = b.awaitLoad(context.Background())
	}
	return b.settings.status(snap.state, snap.clock.at(b.registry.now()))
}

func (s *Settings) status(st state, now time.Time) Status {
	st = s.current(st, now)
	status := Status{
		State: st.State, Forced: st.Forced, Failures: st.Failures,
		LastFailure: st.LastFailure, OpenedAt: st.OpenedAt, Cooldown: s.Cooldown, Off: s.off(),
	}
	if st.State != Closed && !st.Forced {
		status.Cooldown = st.OpenUntil.Sub(st.OpenedAt)
		status.OpensFor = max(st.OpenUntil.Sub(now), 0)
		if status.OpensFor == 0 {
			status.State = HalfOpen
		}
	}
	return status
}

// Statuses describes, by name, every breaker that this process has used and
// every one with state in its stores, read afresh. If a store cannot be read,
// Statuses returns the error together with the process's own view.
func (r *Registry) Statuses(ctx context.Context) (map[string]Status, error) {
	statuses := make(map[string]Status)
	var errs []error
	for _, l := range r.allLinks() {
		if err := l.readStatuses(ctx, statuses); err != nil {
			errs = append(errs, fmt.Errorf("breaker: read the store: %w", l.named(err)))
		}
	}
	for _, b := range r.allBreakers() {
		if _, ok := statuses[b.name]; !ok {
			snap := b.snap.Load()
			statuses[b.name] = b.settings.status(snap.state, snap.clock.at(r.now()))
		}
	}
	return statuses, errors.Join(errs...)
}

// readStatuses adds to statuses the breakers whose state is in l's store.
func (l *link) readStatuses(ctx context.Context, statuses map[string]Status) error {
	r := l.registry
	names, err := callStore(ctx, l, r.backgroundTimeout(), l.store.Names)
	if err != nil {
		return err
	}
	views := l.views(nil)
	names = slices.DeleteFunc(names, func(name string) bool { return name == historyName })
	for name := range views {
		names = append(names, name)
	}
	slices.Sort(names)
	names = slices.Compact(names)
	readings, err := l.read(ctx, r.backgroundTimeout(), names)
	if err != nil {
		return err
	}

	for name, read := range readings {
		now := read.clock.at(r.now())
		if v, ok := views[name]; ok {
			v.breaker.observe(v.snapshot, read)
			if st, _, err := v.breaker.reconcile(v.snapshot, read); err == nil {
				statuses[name] = v.breaker.settings.status(st, now)
			}
			continue
		}
		// Looking at a breaker must not register it, or it would be polled until Close.
		settings, settingsErr := r.settingsFor(name)
		st, decodeErr := decodeState(read.data)
		if settingsErr == nil && decodeErr == nil && read.data != nil && settings.Store == l.store {
			statuses[name] = settings.status(st, now)
		}
	}
	return nil
}
