package breaker

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"time"
)

// State is the position of a breaker.
type State string

const (
	// Closed lets every call through.
	Closed State = "closed"
	// Open refuses every call.
	Open State = "open"
	// HalfOpen lets one probe through at a time.
	HalfOpen State = "half-open"
)

// formatVersion is written into every stored record. A new field that older
// releases may safely drop does not raise it.
const formatVersion = 1

// errNewerFormat marks a record that this release must not overwrite.
var errNewerFormat = errors.New("the stored record was written by a newer release")

// state is all that is known about one breaker. Its JSON is a stored format,
// and its times are on the store's clock.
type state struct {
	State       State     `json:"state"`
	Forced      bool      `json:"forced,omitzero"`
	Failures    int       `json:"failures"`
	LastFailure time.Time `json:"lastFailure"`
	OpenedAt    time.Time `json:"openedAt,omitzero"`
	OpenUntil   time.Time `json:"openUntil"`
	// Cooldown is the step that the backoff has reached. A pause sets OpenUntil
	// without moving it.
	Cooldown seconds `json:"cooldown"`
	// ProbeUntil is the end of the probe lease, or zero while the slot is free.
	ProbeUntil     time.Time `json:"probeUntil,omitzero"`
	ProbeSuccesses int       `json:"probeSuccesses,omitzero"`
	Window         window    `json:"window,omitempty"`
	// Generation rises whenever calls already admitted must stop counting. It
	// starts from the time in microseconds, so it keeps rising after the record
	// is lost, and orders states that diverged in an outage.
	Generation int64     `json:"generation"`
	UpdatedAt  time.Time `json:"updatedAt"`
	// ExpiresAt is zero for a state that is kept until it is changed.
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
}

// record returns st as a store takes it.
func (st *state) record(name string, now time.Time) (Record, error) {
	data, err := json.Marshal(struct {
		Version int `json:"version"`
		*state
		LastFailure *time.Time `json:"lastFailure"`
		OpenUntil   *time.Time `json:"openUntil"`
	}{formatVersion, st, orNull(st.LastFailure), orNull(st.OpenUntil)})
	if err != nil {
		return Record{}, fmt.Errorf("encode state: %w", err)
	}
	rec := Record{
		Name: name, Data: data,
		State: st.State, Failures: st.Failures, OpenedAt: st.OpenedAt, UpdatedAt: now, ProbeUntil: st.ProbeUntil,
	}
	if !st.ExpiresAt.IsZero() {
		rec.TTL = max(st.ExpiresAt.Sub(now), time.Millisecond)
	}
	return rec, nil
}

// decodeState reads a stored state. A missing or damaged record is a new
// breaker, and is replaced at the next change. The only error is errNewerFormat.
func decodeState(data []byte) (state, error) {
	st, err := decode[state](data)
	if st.State != Open && st.State != HalfOpen && st.State != Closed {
		st = state{State: Closed}
	}
	return st, err
}

// decode reads a versioned record, giving the zero T for a missing or damaged one.
func decode[T any](data []byte) (T, error) {
	var header struct {
		Version int `json:"version"`
	}
	var value, zero T
	readable := json.Unmarshal(data, &header) == nil
	if readable && header.Version > formatVersion {
		return zero, errNewerFormat
	}
	if readable && json.Unmarshal(data, &value) == nil {
		return value, nil
	}
	return zero, nil
}

func orNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}

// seconds is a duration that appears in JSON as a number of seconds.
type seconds time.Duration

func (s seconds) MarshalJSON() ([]byte, error) { return json.Marshal(time.Duration(s).Seconds()) }

func (s *seconds) UnmarshalJSON(data []byte) error {
	var f float64
	if err := json.Unmarshal(data, &f); err != nil {
		return err
	}
	*s = seconds(math.Round(min(max(f, 0), maxDuration.Seconds()) * float64(time.Second)))
	return nil
}
