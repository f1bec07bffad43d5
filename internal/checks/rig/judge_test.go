//go:build linux

package rig

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// A verdict counts events. What can differ between the vendors counts once for each.
type verdict struct {
	sent, promised int
	// lost were promised, and neither arrived nor are dead letters. exposed met the
	// same end after a 202 from a process that was killed while it may have held them.
	lost, exposed                  int
	dead                           map[string]int // by reason
	repeats                        map[string]int // by cause
	inOrder, outOfOrder, overtaken int            // see checkOrder
	unexplained                    int            // repeats with no cause
	replayed                       int            // see checkFreezes
	tasks, unwantedAdmitted        int            // see checkTrials
	unwanted                       map[string]int // by the option that they broke
	strays                         []string
	examples                       []string // of what must not happen
	latest                         time.Time
}

func (t *tally) verdict() verdict {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := verdict{sent: len(t.fates), dead: maps.Clone(t.dead), repeats: map[string]int{}, unwanted: map[string]int{}, strays: t.strays, latest: t.latest}
	for _, r := range t.requests {
		promised := r.promised()
		if promised {
			v.promised += r.events
		}
		for event := r.first; event < r.first+r.events; event++ {
			for service, f := range t.fates[event] {
				switch {
				case f.arrived != 0 || f.dead:
				case promised:
					v.lost++
					v.example(v.lost, "%s never got event %d, accepted at %s", services[service], event, r.accepted.Format(clock))
				case !r.accepted.IsZero():
					v.exposed++
				}
			}
		}
	}
	t.checkOrder(&v)
	t.checkFreezes(&v)
	t.checkTrials(&v)
	for _, r := range t.repeats {
		v.countRepeat(t.causeOf(r), fmt.Sprint(services[r.service], "'s event ", r.event), time.UnixMilli(r.before.arrived), r.at)
	}
	return v
}

func (v *verdict) countRepeat(cause, what string, arrived, again time.Time) {
	if cause != "" {
		v.repeats[cause]++
		return
	}
	v.unexplained++
	v.example(v.unexplained, "%s came at %s, and again at %s", what, arrived.Format(clock), again.Format(clock))
}

// example describes the n-th case of a kind, if n is a power of two. So the examples come from more than one incident.
func (v *verdict) example(n int, format string, args ...any) {
	if n&(n-1) == 0 {
		v.examples = append(v.examples, fmt.Sprintf(format, args...))
	}
}

const clock = "15:04:05.000"

func (v verdict) String() string {
	return fmt.Sprintf("%d events sent, %d promised; lost %d; gone with a killed process's memory %d; dead letters %s; repeats %s, unexplained %d; "+
		"in order %d, out of order where that is admitted %d, elsewhere %d; replayed after a freeze %d; "+
		"%d tasks with options, against them where that is admitted %d, elsewhere %s",
		v.sent, v.promised, v.lost, v.exposed, breakdown(v.dead), breakdown(v.repeats), v.unexplained,
		v.inOrder, v.outOfOrder, v.overtaken, v.replayed,
		v.tasks, v.unwantedAdmitted, breakdown(v.unwanted))
}

// breakdown words counts as "3 (a 1, b 2)".
func breakdown(counts map[string]int) string {
	if len(counts) == 0 {
		return "0"
	}
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprint(name, " ", counts[name]))
	}
	return fmt.Sprintf("%d (%s)", sum(counts), strings.Join(parts, ", "))
}

func sum(counts map[string]int) (total int) {
	for _, n := range counts {
		total += n
	}
	return total
}

func (v *verdict) add(w verdict) {
	v.sent += w.sent
	v.promised += w.promised
	v.lost += w.lost
	v.inOrder += w.inOrder
	v.outOfOrder += w.outOfOrder
	v.overtaken += w.overtaken
	v.exposed += w.exposed
	v.unexplained += w.unexplained
	v.replayed += w.replayed
	v.tasks += w.tasks
	v.unwantedAdmitted += w.unwantedAdmitted
	addTo(v.unwanted, w.unwanted)
	addTo(v.dead, w.dead)
	addTo(v.repeats, w.repeats)
}

func addTo(total, counts map[string]int) {
	for name, n := range counts {
		total[name] += n
	}
}
