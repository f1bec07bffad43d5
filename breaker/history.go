package breaker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"
	"time"
)

const (
	// historyName is the name of the history's record, which no breaker can have.
	historyName = ""
	historyTTL  = 90 * 24 * time.Hour
	// historyLimit applies separately to manual actions, to the openings of breakers that
	// have not closed since, and to the rest. So probes can push out neither the audit
	// trail nor the start of an outage.
	historyLimit = 100
)

// storedHistory is a stored format.
type storedHistory struct {
	Version     int          `json:"version"`
	Transitions []Transition `json:"transitions"`
}

// History returns the fleet's latest transitions and manual actions, newest
// first: at most limit, or all if limit is not positive. The last 100 of each
// are kept, until 90 days after the newest, and so is the start of each present
// outage. If a store cannot be read, History returns the error together with what it has.
func (r *Registry) History(ctx context.Context, limit int) ([]Transition, error) {
	history := r.recent.list()
	var errs []error
	for _, l := range r.allLinks() {
		readings, err := l.read(ctx, r.backgroundTimeout(), []string{historyName})
		stored, decodeErr := decode[storedHistory](readings[historyName].data)
		if err = cmp.Or(err, decodeErr); err != nil {
			errs = append(errs, fmt.Errorf("breaker: read the history: %w", err))
		}
		history = mergeHistory(history, stored.Transitions)
	}
	if limit > 0 && len(history) > limit {
		history = history[:limit]
	}
	return history, errors.Join(errs...)
}

// saveHistory adds the unsaved transitions to the store's history.
func (l *link) saveHistory(ctx context.Context, timeout time.Duration) error {
	unsaved := l.unsaved.list()
	if len(unsaved) == 0 {
		return nil
	}
	_, err := callStore(ctx, l, timeout, func(ctx context.Context) (swapped bool, err error) {
		for !swapped && err == nil {
			swapped, err = l.swapHistory(ctx, unsaved)
			if !swapped {
				err = cmp.Or(err, ctx.Err())
			}
		}
		return swapped, err
	})
	if err != nil && !errors.Is(err, errNewerFormat) {
		return err
	}
	l.unsaved.remove(unsaved)
	return nil
}

func (l *link) swapHistory(ctx context.Context, unsaved []Transition) (bool, error) {
	data, clock, err := l.load(ctx, []string{historyName})
	if err != nil {
		return false, err
	}
	old, err := decode[storedHistory](data[historyName])
	if err != nil {
		return false, err
	}
	merged := mergeHistory(unsaved, old.Transitions)
	if slices.EqualFunc(merged, old.Transitions, sameTransition) {
		return true, nil
	}
	next, err := json.Marshal(storedHistory{Version: formatVersion, Transitions: merged})
	if err != nil {
		return false, fmt.Errorf("encode history: %w", err)
	}
	return l.store.Swap(ctx, data[historyName], Record{
		Name: historyName, Data: next, TTL: historyTTL, UpdatedAt: clock.at(l.registry.now()),
	})
}

// mergeHistory returns a new list of the transitions in a and b, newest first,
// each once, within historyLimit.
func mergeHistory(a, b []Transition) []Transition {
	all := slices.Concat(a, b)
	sort.Slice(all, func(i, j int) bool { // slices.SortFunc would add 50 kB to each program.
		x, y := &all[i], &all[j]
		return cmp.Or(cmp.Compare(y.Seq, x.Seq), cmp.Compare(x.Name, y.Name), cmp.Compare(x.Reason, y.Reason)) < 0
	})
	all = slices.CompactFunc(all, sameTransition)

	kept := all[:0]
	type class struct{ manual, beginsOutage bool }
	counts, closedSince := map[class]int{}, map[string]bool{}
	for _, t := range all {
		c := class{t.Manual(), t.From == Closed && t.To != Closed && !closedSince[t.Name]}
		if counts[c]++; counts[c] <= historyLimit {
			kept = append(kept, t)
		}
		if t.From == Closed || t.To == Closed {
			closedSince[t.Name] = true
		}
	}
	return kept
}

func sameTransition(a, b Transition) bool {
	return a.Seq == b.Seq && a.Name == b.Name && a.Reason == b.Reason
}

// A transitionLog is a bounded history in memory.
type transitionLog struct {
	mu          sync.Mutex
	transitions []Transition
}

func (j *transitionLog) add(transitions []Transition) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.transitions = mergeHistory(j.transitions, transitions)
}

func (j *transitionLog) remove(transitions []Transition) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.transitions = slices.DeleteFunc(j.transitions, func(t Transition) bool {
		return slices.ContainsFunc(transitions, func(saved Transition) bool { return sameTransition(t, saved) })
	})
}

func (j *transitionLog) list() []Transition {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.transitions)
}
