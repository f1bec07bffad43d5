package breaker

import (
	"context"
	"time"
)

// Permit is the right to make one call. The zero Permit counts nothing.
type Permit struct {
	breaker    *Breaker
	ctx        context.Context
	generation int64
	start      time.Duration
	era        uint32
	probe      bool
}

// Probe reports whether the call is the one that tests an open breaker.
func (p Permit) Probe() bool { return p.probe }

// Restart returns p with its [Settings.SlowCall] timer started anew. Use it
// after a wait that is not the service's doing, as for a rate limiter.
func (p Permit) Restart() Permit {
	if p.breaker != nil {
		p.start = p.breaker.startTimer()
	}
	return p
}

// Done reports the call's result, and returns how it read err. Call it once; the
// context given to Allow may have ended by then. The first of these that applies
// decides:
//
//   - nil is a success;
//   - a [Mark] or [Pause] counts as marked;
//   - [Settings.Classify] decides, if it will;
//   - an error with a method DefaultOutcome() Outcome counts as that says;
//   - a [*StatusError] counts by its code;
//   - [ErrOpen], [context.Canceled] and any error of a cancelled call are neutral;
//   - anything else, a timeout included, is a failure.
//
// A result counts only if the breaker is still in the state that admitted the
// call. One that changes the state waits for the store. See [Config.StoreTimeout].
func (p Permit) Done(err error) Outcome {
	outcome := p.classify(err)
	p.report(outcome, err)
	return outcome
}

func (p *Permit) classify(err error) Outcome {
	if err == nil || p.breaker == nil {
		return Success
	}
	settings := &p.breaker.settings
	tellCache(p.ctx, settings)
	return settings.classify(p.ctx, err)
}

func (p *Permit) report(outcome Outcome, err error) {
	b := p.breaker
	if b == nil {
		return
	}
	if outcome == Success && b.settings.SlowCall > 0 && b.registry.elapsed()-p.start > b.settings.SlowCall {
		outcome, err = Failure, errSlow
	}
	if b.settings.off() {
		b.offWarning.count(b, outcome, err)
	}
	switch snap := b.snap.Load(); {
	case b.settings.Disabled:
	case !p.probe && (outcome == Neutral || outcome == Success && snap.onSuccess == ignoreSuccess):
	case !snap.state.accepts(p.generation, p.probe), !p.probe && p.era != snap.era:
	case outcome == Success && snap.onSuccess == batchSuccess:
		b.batchSuccess(snap)
	default:
		p.submit(outcome, err)
	}
}

func (p *Permit) submit(outcome Outcome, err error) {
	ev := event{kind: result, outcome: outcome, generation: p.generation, probe: p.probe, calls: 1}
	if outcome == Failure {
		ev.pause = pauseOf(err)
		p.breaker.lastError.Store(new(err))
	}
	p.breaker.submit(ev)
}
