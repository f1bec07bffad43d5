package worker

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/postlude-dev/postlude/runner"
)

// A sendReport says what became of a file. Vendors' counts are of tasks: one
// event makes none, one or several for a vendor.
type sendReport struct {
	events  int
	vendors map[string]*vendorTally

	taken, lastLine int   // events tracked, and where the last began
	failure         error // what went wrong beside the vendors' answers
}

// A vendorTally has the tasks and skips that checkFile counted, and the outcomes of
// the delivery. A task with no outcome is still queued.
type vendorTally struct {
	tasks, delivered           int64
	skipped, rejected, dropped reasonCounts
	// needless counts the tasks that were dropped on purpose. They are among the skipped.
	needless int64
}

type reasonCounts map[string]int64

func (c reasonCounts) total() (n int64) {
	for _, count := range c {
		n += count
	}
	return n
}

func (c reasonCounts) String() string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(c)) {
		parts = append(parts, fmt.Sprintf("%d %s", c[reason], reason))
	}
	return strings.Join(parts, ", ")
}

func newSendReport(events int, checked runner.Status) *sendReport {
	r := &sendReport{events: events, vendors: map[string]*vendorTally{}}
	for name, service := range checked.Services {
		t := r.tally(name)
		t.tasks = service.Tasks.Accepted
		maps.Copy(t.skipped, service.Skipped)
	}
	return r
}

func (r *sendReport) tally(vendor string) *vendorTally {
	if r.vendors[vendor] == nil {
		r.vendors[vendor] = &vendorTally{skipped: reasonCounts{}, rejected: reasonCounts{}, dropped: reasonCounts{}}
	}
	return r.vendors[vendor]
}

// noLoss lists the reasons for a drop that the report counts as a skip.
var noLoss = []string{"superseded", "duplicate", "forgotten"}

// count is the runner's OnOutcome. The counts are complete after its shutdown.
func (r *sendReport) count(o runner.Outcome) {
	switch t := r.tally(o.Service); {
	case o.Fate == runner.FateDelivered:
		t.delivered++
	case o.Fate == runner.FateDead:
		t.rejected[o.Reason]++
	case slices.Contains(noLoss, o.Reason):
		t.needless++
		t.skipped[o.Reason]++
	default:
		t.dropped[o.Reason]++
	}
}

func (t *vendorTally) queued() int64 {
	return max(t.tasks-t.delivered-t.needless-t.rejected.total()-t.dropped.total(), 0)
}

// print writes the report, and returns the exit status unless that is 0.
func (r *sendReport) print(w io.Writer) error {
	// checkFile's counts are those of the whole file.
	whole := r.taken == r.events
	number := func(n int64) string { return strconv.FormatInt(n, 10) }
	ifWhole := func(n int64) string {
		if !whole {
			return "?"
		}
		return number(n)
	}

	var (
		notes                                 []string
		queued, rejected, dropped, duplicates int64
	)
	fmt.Fprintf(w, "%s\n\n", countOf(r.events, "event"))
	rows := [][]string{{"VENDOR", "DELIVERED", "QUEUED", "SKIPPED", "REJECTED", "DROPPED"}}
	for _, name := range slices.Sorted(maps.Keys(r.vendors)) {
		t := r.vendors[name]
		rows = append(rows, []string{
			name, number(t.delivered), ifWhole(t.queued()), ifWhole(t.skipped.total()), number(t.rejected.total()), number(t.dropped.total()),
		})
		queued, rejected, dropped = queued+t.queued(), rejected+t.rejected.total(), dropped+t.dropped.total()
		note := func(what string, reasons reasonCounts) {
			if len(reasons) > 0 {
				notes = append(notes, fmt.Sprintf("%s %s: %s", name, what, reasons))
			}
		}
		if whole {
			note("skipped", t.skipped)
		}
		note("dead letters", t.rejected)
		note("dropped", t.dropped)
		duplicates += t.skipped["duplicate"]
	}
	_ = printTable(w, rows) // the exit status must still tell what was sent

	if duplicates > 0 && whole {
		notes = append(notes, "A duplicate repeats an event of this file, or one that the vendor was already given. To send the latter, use --only and --again.")
	}
	if queued > 0 && whole {
		notes = append(notes, "A running worker delivers what is queued. Do not send the file again.")
	}
	if !whole {
		notes = append(notes, fmt.Sprintf("Stopped after event %d (line %d). Up to there, what the table lacks is queued or skipped. Send only the rest.", r.taken, r.lastLine))
	}
	if r.failure != nil {
		notes = append(notes, "Cause: "+r.failure.Error())
	}
	if notes != nil {
		fmt.Fprintf(w, "\n%s\n", strings.Join(notes, "\n"))
	}
	switch {
	case !whole || r.failure != nil || rejected > 0 || dropped > 0:
		return exitUndelivered
	case queued > 0:
		return exitQueued
	}
	return nil
}

func countOf(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}
