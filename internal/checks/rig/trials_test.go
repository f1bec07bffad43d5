//go:build linux

package rig

import (
	"fmt"
	"slices"
	"time"
)

// A trial is one run of a script, with the steps that were sent.
type trial struct {
	script
	sent []*sentStep
}

type sentStep struct {
	step
	number         int
	sent, accepted time.Time // accepted is zero without a 202
	arrivals       []time.Time
	id             string
}

func (s *sentStep) arrived() bool { return len(s.arrivals) > 0 }

func (t *tally) openTrial(s script) *trial {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.trials = append(t.trials, &trial{script: s})
	return t.trials[len(t.trials)-1]
}

// openStep numbers a step that is about to be sent.
func (t *tally) openStep(tr *trial, st step) (number int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &sentStep{step: st, number: len(t.steps), sent: time.Now()}
	t.steps, tr.sent = append(t.steps, s), append(tr.sent, s)
	return s.number
}

func (t *tally) acceptStep(number int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.steps[number].accepted = time.Now()
}

func (t *tally) taskArrives(number int, id string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if number >= len(t.steps) || t.steps[number].arrived() && t.steps[number].id != id {
		t.strays = append(t.strays, fmt.Sprintf("task %d was never sent, or came again under another id", number))
		return
	}
	t.latest = time.Now()
	s := t.steps[number]
	s.id, s.arrivals = id, append(s.arrivals, t.latest)
}

// The ways in which a task can arrive against its options.
const (
	early     = "before its time"
	outdated  = "although replaced or cancelled"
	duplicate = "as a duplicate"
)

// checkTrials judges the tasks with options.
func (t *tally) checkTrials(v *verdict) {
	for _, tr := range t.trials {
		if owed, promised := tr.owed(); promised && !slices.ContainsFunc(owed, (*sentStep).arrived) {
			v.lost++
			v.example(v.lost, "no task came of the script %q, from task %d at %s", tr.name, tr.sent[0].number, tr.sent[0].sent.Format(clock))
		}
		for i, s := range tr.sent {
			if !s.cancel && !s.accepted.IsZero() {
				v.tasks++
			}
			if !s.arrived() {
				continue
			}
			switch how := tr.against(i); {
			case how == "":
			case how != early && t.disorderAdmitted(tr.sent[0].sent, tr.lastArrival()),
				how == duplicate && tr.keyed && slices.ContainsFunc(tr.sent, t.mayBeUnconfirmed):
				v.unwantedAdmitted++
			default:
				v.unwanted[how]++
				v.example(v.unwanted[how], "task %d of the script %q, sent at %s, came %s at %s", s.number, tr.name, s.sent.Format(clock), how, s.arrivals[0].Format(clock))
			}
			for j, again := range s.arrivals[1:] {
				v.countRepeat(t.excuseFor(s.sent, s.arrivals[j]), fmt.Sprint("task ", s.number), s.arrivals[j], again)
			}
		}
	}
}

// mayBeUnconfirmed reports whether a task arrived during a fault that can keep its sender from recording that.
func (t *tally) mayBeUnconfirmed(s *sentStep) bool {
	return s.arrived() && t.excuseFor(s.sent, s.arrivals[0]) != ""
}

// owed returns the tasks of which one must arrive, if promised. A step with no 202 may still have taken effect.
func (tr *trial) owed() (tasks []*sentStep, promised bool) {
	for _, s := range tr.sent {
		switch {
		case s.cancel:
			tasks, promised = nil, false
		case s.accepted.IsZero():
			tasks = append(tasks, s)
		case tr.keyed && !tr.unique:
			tasks, promised = []*sentStep{s}, true
		default:
			tasks, promised = append(tasks, s), true
		}
	}
	return tasks, promised
}

// against returns how the arrival of the i-th step's task broke its options, or "".
func (tr *trial) against(i int) string {
	s := tr.sent[i]
	due, arrived := s.sent.Add(s.delay).Truncate(time.Millisecond), s.arrivals[0]
	// A call that began before a later step cannot be recalled.
	outdates := func(later *sentStep) bool {
		return !later.accepted.IsZero() && (later.accepted.Before(due) || arrived.Sub(later.accepted) > ackLag)
	}
	switch {
	case arrived.Before(due):
		return early
	case tr.unique && slices.ContainsFunc(tr.sent[:i], (*sentStep).arrived):
		return duplicate
	case tr.keyed && slices.ContainsFunc(tr.sent[i+1:], outdates):
		return outdated
	}
	return ""
}

func (tr *trial) lastArrival() (last time.Time) {
	for _, s := range tr.sent {
		if s.arrived() && s.arrivals[0].After(last) {
			last = s.arrivals[0]
		}
	}
	return last
}
