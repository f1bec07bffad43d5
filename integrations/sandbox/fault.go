package sandbox

import (
	"fmt"
	"slices"
	"strings"
)

// Fault is a way for a fake to fail.
type Fault int

// The faults. Under all but Healthy, LoseAnswer and RefuseCredentials a
// fake takes nothing.
const (
	// Healthy is the absence of a fault.
	Healthy Fault = iota
	// Hang leaves each request unanswered until its client gives up.
	Hang
	// Reset reads each request and resets the connection.
	Reset
	// LoseAnswer takes each request as usual, then resets the connection, so
	// that a retry is a duplicate.
	LoseAnswer
	// ServerError answers 500.
	ServerError
	// Throttle answers that the caller is over its rate: Meta with 400 and
	// code 4, the others with 429.
	Throttle
	// Garbage answers 200 with an HTML page, as a misconfigured proxy does.
	Garbage
	// RefuseCredentials treats the right credentials as revoked. What needs
	// none, such as a Matomo entry without cip, is still taken.
	RefuseCredentials
)

var faultNames = []string{
	Healthy:           "healthy",
	Hang:              "hang",
	Reset:             "reset",
	LoseAnswer:        "lose-answer",
	ServerError:       "server-error",
	Throttle:          "throttle",
	Garbage:           "garbage",
	RefuseCredentials: "refuse-credentials",
}

// String returns the fault's name, such as "server-error".
func (f Fault) String() string {
	if f < 0 || int(f) >= len(faultNames) {
		return fmt.Sprintf("Fault(%d)", int(f))
	}
	return faultNames[f]
}

// MarshalText returns the fault's name.
func (f Fault) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText reads a fault's name.
func (f *Fault) UnmarshalText(name []byte) error {
	i := slices.Index(faultNames, string(name))
	if i < 0 {
		return fmt.Errorf("sandbox: unknown fault %q: want one of %s", name, strings.Join(faultNames, ", "))
	}
	*f = Fault(i)
	return nil
}
