package model

import "time"

// Pace is how fast tasks go to a service, from one process or from several. The fleet's notes store it.
type Pace struct {
	// Delivered is the tasks a second. Accepted is those that the whole fleet adds, if tasks wait.
	Delivered float64 `json:"delivered"`
	Accepted  float64 `json:"accepted,omitzero"`
	// Concurrency is the present limit on the calls at once.
	Concurrency int `json:"concurrency"`
	// Rate is the calls a second that the service's throttles allow, or zero for no limit.
	Rate float64 `json:"rate,omitzero"`
}

// Plus returns the pace of two processes together.
func (p Pace) Plus(other Pace) Pace {
	return Pace{p.Delivered + other.Delivered, max(p.Accepted, other.Accepted), p.Concurrency + other.Concurrency, p.Rate + other.Rate}
}

// TimeFor returns how long a backlog takes, or zero if it does not shrink, or not within a year.
func (p Pace) TimeFor(tasks int64) time.Duration {
	const year = 365 * 24 * time.Hour
	if shrinks := p.Delivered - p.Accepted; shrinks*year.Seconds() > float64(tasks) {
		return time.Duration(float64(tasks) / shrinks * float64(time.Second))
	}
	return 0
}
