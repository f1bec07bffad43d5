package event

import "slices"

// Change says that a value of an event was changed, left out or is in doubt.
// It never holds the value, so it is safe to log and to count.
type Change struct {
	// Field is the path in the event's JSON, with no index: "items.quantity".
	Field string
	// Reason is a short fixed name, such as "placeholder" or "too_long".
	Reason string
}

// changes collects each Change of one event once.
type changes []Change

// The reasons for a change.
const (
	changePlaceholder = "placeholder" // it meant "nothing", and is absent
	changeUnusable    = "unusable"    // it has no form that a vendor takes, and is left out
	changeTooLong     = "too_long"    // it was cut or left out
	changePersonal    = "personal"    // personal data or a secret was removed from it
	changeCorrected   = "corrected"   // it was put in its standard form
	changeDoubtful    = "doubtful"    // it is kept, but may not mean what it says
	changeMissing     = "missing"
	changeFractional  = "fractional"
	changeNegative    = "negative"
	changePrivate     = "private"
)

func (c *changes) add(field, reason string) {
	if change := (Change{field, reason}); !slices.Contains(*c, change) {
		*c = append(slices.Clip(*c), change) // The event's own list must stay as it is.
	}
}

// Skip says that a vendor was not sent an event, on purpose.
type Skip struct {
	Service string
	// Reason is a short fixed name, such as "no_consent".
	Reason string
}
