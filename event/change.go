package event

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
