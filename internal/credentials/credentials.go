// Package credentials holds the rule that decides whether a destination is on.
// Package config applies it to variables, and package destination to the fields
// of a Config built by hand.
package credentials

// Set lists a destination's required settings by name.
type Set struct {
	Given, Missing []string
}

// Add records whether the setting called name has a value.
func (s *Set) Add(name string, given bool) {
	if given {
		s.Given = append(s.Given, name)
	} else {
		s.Missing = append(s.Missing, name)
	}
}

// State is what a destination can do with its credentials.
type State int

// The states. Partial and Absent are mistakes.
const (
	Off       State = iota // no credentials, and not enabled
	Complete               // it queues and sends
	QueueOnly              // enabled without credentials, in a process that queues for a worker
	Partial                // only some of the credentials
	Absent                 // enabled without credentials, in a process that sends
)

// State applies the rule. enabled means that the destination was turned on
// explicitly, and queueMode that this process sends nothing itself.
func (s *Set) State(enabled, queueMode bool) State {
	switch {
	case len(s.Missing) == 0:
		return Complete
	case len(s.Given) > 0:
		return Partial
	case !enabled:
		return Off
	case queueMode:
		return QueueOnly
	default:
		return Absent
	}
}
