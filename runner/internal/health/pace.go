package health

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

const (
	// MeasureEvery is how often [Watch.Measure] must be called.
	MeasureEvery = 2 * time.Second
	// The pace is the mean of the last paceOver measurements.
	paceOver = 5
	// A backlog falls behind if it has grown in each of behindAfter such stretches in a row.
	behindAfter = 3
)

// paceWatch measures how fast tasks come and go.
type paceWatch struct {
	delivered atomic.Int64

	mu      sync.Mutex
	samples []sample // the oldest first
	pace    model.Pace
}

type sample struct {
	at        time.Time
	delivered int64 // by this process
	// Of the fleet, and only if tasks waited for a call.
	waiting          bool
	accepted, queued int64
}

// Pace returns the last measurement. It is zero if the process sends nothing.
func (w *Watch) Pace() model.Pace {
	w.pace.mu.Lock()
	defer w.pace.mu.Unlock()
	return w.pace.pace
}

// Measure measures the pace, and shows or clears the problem that the backlog grows.
// limits has the present limits. backlog is nil unless tasks wait for a call that
// the breaker would allow.
func (w *Watch) Measure(limits model.Pace, backlog *backend.Account) {
	p := &w.pace
	now := sample{at: time.Now(), delivered: p.delivered.Load(), waiting: backlog != nil}
	if now.waiting {
		now.accepted, now.queued = backlog.Counts[stats.KindAccepted], backlog.Tasks
	}
	p.mu.Lock()
	p.samples = append(p.samples[max(len(p.samples)-paceOver*behindAfter, 0):], now)
	pace, growth := p.measure(limits), p.growth()
	p.pace = pace
	p.mu.Unlock()

	switch {
	case !now.waiting:
		w.show(problem.FallingBehind, "")
	case growth > 0 && pace.Delivered > 0:
		// It stays for a while, since a backlog that grows in bursts shrinks between them.
		w.showFor(problem.FallingBehind, fmt.Sprintf("%d tasks wait, and %.0f more each minute, because %s",
			now.queued, growth*60, bottleneck(w.service, pace)), time.Minute)
	}
}

func (p *paceWatch) measure(pace model.Pace) model.Pace {
	recent := p.samples[max(len(p.samples)-1-paceOver, 0):]
	first, last := recent[0], recent[len(recent)-1]
	if last.delivered == first.delivered {
		return model.Pace{}
	}
	seconds := last.at.Sub(first.at).Seconds()
	if pace.Delivered = float64(last.delivered-first.delivered) / seconds; first.waiting && last.waiting {
		pace.Accepted = float64(last.accepted-first.accepted) / seconds
	}
	return pace
}

// growth returns the tasks a second by which the backlog has grown steadily, or zero.
func (p *paceWatch) growth() float64 {
	if len(p.samples) <= paceOver*behindAfter {
		return 0
	}
	for i, s := range p.samples {
		if !s.waiting || i > 0 && i%paceOver == 0 && s.queued <= p.samples[i-paceOver].queued {
			return 0
		}
	}
	first, last := p.samples[0], p.samples[len(p.samples)-1]
	return float64(last.queued-first.queued) / last.at.Sub(first.at).Seconds()
}

// bottleneck says what keeps the pace from rising.
func bottleneck(s *model.Service, pace model.Pace) string {
	switch {
	case pace.Rate > 0:
		return fmt.Sprintf("the service takes only about %.1f calls a second", pace.Rate)
	case s.FleetRatePerSecond > 0:
		return fmt.Sprintf("%s is %v", s.Variable("FLEET_RATE_PER_SECOND"), s.FleetRatePerSecond)
	case s.RatePerSecond > 0:
		return fmt.Sprintf("%s is %v", s.Variable("RATE_PER_SECOND"), s.RatePerSecond)
	case pace.Concurrency >= s.Ceiling():
		return fmt.Sprintf("%s allows only %d calls at once", s.Variable("CONCURRENCY"), s.Ceiling())
	}
	return fmt.Sprintf("the service is at its capacity with %d calls at once", pace.Concurrency)
}
