package worker

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
)

type statusCmd struct {
	JSON  bool `help:"Print the document of GET /v1/status, for scripts."`
	Check bool `help:"Exit with 1 if a problem needs action."`
}

func (*statusCmd) Help() string {
	return `Reads the store, so it needs no running worker, only the same settings. The exit status is 1 if the store cannot be read; a vendor's outage leaves it 0.

Examples:

  worker status
  worker status --json
  worker status --check > report.txt || mail -s Postlude ops@shop.example < report.txt`
}

func (c *statusCmd) Run(ctx context.Context, env *environment) error {
	return env.operate(ctx, func(fleet operate.Fleet, _ *config.Config) error {
		status, err := fleet.Status(ctx)
		if err != nil {
			return err
		}
		switch addOutbox(ctx, env, &status); {
		case c.JSON:
			err = printJSON(env.Stdout, status)
		case status.Store.QueueStale:
			printProblems(env.Stdout, status.Problems)
		default:
			err = printStatus(env.Stdout, status)
		}
		if status.Store.Stale {
			// A new process has no earlier reading, and its zeros would look healthy.
			return fmt.Errorf("the store cannot be read, so the state of the fleet is unknown%s", storeFaults(status))
		}
		if err == nil && c.Check && slices.ContainsFunc(status.Problems, func(p problem.Problem) bool { return p.NeedsAction }) {
			return exitFailure
		}
		return err
	})
}

func printStatus(w io.Writer, status operate.Status) error {
	health := "healthy"
	if status.Store.Degraded {
		health = "DEGRADED"
	}
	fmt.Fprintf(w, "Store: %s, %s\n\n", status.Store.Kind, health)
	printProblems(w, status.Problems)
	if len(status.Services) == 0 {
		_, err := fmt.Fprintln(w, "No service has credentials or has been used yet.")
		return err
	}

	rows := [][]string{{"SERVICE", "BREAKER", "DOWN FOR", "PROBE IN", "ACCEPTED", "DELIVERED", "IN FLIGHT", "QUEUED", "OLDEST", "DEAD", "DROPPED"}}
	var notes [][]string
	for _, name := range slices.Sorted(maps.Keys(status.Services)) {
		s := status.Services[name]
		rows = append(rows, slices.Concat([]string{name}, breakerCells(s, status.Time), ledgerCells(s.Ledger, status.Time)))
		for _, note := range ledgerNotes(s.Ledger, status.Time) {
			notes = append(notes, []string{name, note})
		}
		if s.Matching.Purchases > 0 {
			notes = append(notes, []string{name, matchingInWords(s.Matching)})
		}
	}
	if err := printTable(w, rows); err != nil || len(notes) == 0 {
		return err
	}
	fmt.Fprintln(w)
	return printTable(w, notes)
}

func storeFaults(status operate.Status) (causes string) {
	for _, p := range status.Problems {
		if p.Code == problem.BreakerStore || p.Code == problem.QueueUnavailable {
			causes += ": " + p.Message
		}
	}
	return causes
}

func printProblems(w io.Writer, problems []problem.Problem) {
	for _, p := range problems {
		urgency := "WAIT"
		if p.NeedsAction {
			urgency = "ACT"
		}
		fmt.Fprintf(w, "%s  %s: %s\n  %s\n\n", urgency, printable(strings.TrimSpace(p.Code+" "+p.Service)), printable(p.Message), printable(p.Fix))
	}
}

func breakerCells(s operate.Service, now time.Time) []string {
	state, down, probe := "-", "-", "-"
	if b := s.Breaker; b != nil {
		state = stateInWords(*b)
		if !s.DownSince.IsZero() {
			down = roughly(now.Sub(s.DownSince))
		}
		if b.State != breaker.Closed && !b.Forced {
			probe = roughly(b.OpensFor)
		}
	}
	return []string{state, down, probe}
}

func stateInWords(b breaker.Status) string {
	if b.Forced {
		return "forced " + string(b.State)
	}
	if b.Off && b.State == breaker.Closed {
		return "off"
	}
	return string(b.State)
}

func ledgerCells(l *operate.Ledger, now time.Time) []string {
	if l == nil {
		return slices.Repeat([]string{"-"}, 7)
	}
	oldest := "-"
	if l.Tasks.Queued > 0 {
		oldest = roughly(l.Backlog.Age(now))
	}
	n, t := func(n int64) string { return strconv.FormatInt(n, 10) }, l.Tasks
	return []string{n(t.Accepted), n(t.Delivered), n(t.InFlight), n(t.Queued), oldest, n(t.Dead), n(t.Dropped)}
}

// ledgerNotes gives the why behind a row's figures.
func ledgerNotes(l *operate.Ledger, now time.Time) (notes []string) {
	if l == nil {
		return nil
	}
	if e := l.LastError; e.Message != "" {
		notes = append(notes, fmt.Sprintf("last error, %s ago: %s", roughly(now.Sub(e.At)), e.Message))
	}
	if l.Pace.DeliveredPerSecond > 0 {
		notes = append(notes, paceInWords(l))
	}
	if l.OpenPartitions > 0 {
		notes = append(notes, fmt.Sprintf("open partitions: %d", l.OpenPartitions))
	}
	if l.Scheduled > 0 {
		notes = append(notes, fmt.Sprintf("scheduled: %d", l.Scheduled))
	}
	byReason := func(kind string, counts map[string]int64) {
		var parts []string
		for _, reason := range slices.Sorted(maps.Keys(counts)) {
			parts = append(parts, fmt.Sprintf("%d %s", counts[reason], reason))
		}
		if len(parts) > 0 {
			notes = append(notes, kind+": "+strings.Join(parts, ", "))
		}
	}
	byReason("dropped", l.Reasons.Dropped)
	byReason("skipped", l.Reasons.Skipped)
	byReason("noted", l.Reasons.Noted)
	return notes
}

func paceInWords(l *operate.Ledger) string {
	words := fmt.Sprintf("pace: %.1f tasks a second, in up to %s at once", l.Pace.DeliveredPerSecond, countOf(l.Pace.Concurrency, "call"))
	if l.Pace.RatePerSecond > 0 {
		words += fmt.Sprintf("; throttled to %.1f calls a second", l.Pace.RatePerSecond)
	}
	if l.Backlog.EmptyIn > 0 {
		words += "; the backlog will take " + roughly(time.Duration(l.Backlog.EmptyIn)*time.Second)
	}
	return words
}

func matchingInWords(m journal.Matching) string {
	share := func(n int64) float64 { return 100 * float64(n) / float64(m.Purchases) }
	return fmt.Sprintf("of %s in the last hour, %.0f %% had an e-mail address, %.0f %% a phone and %.0f %% a click id",
		countOf(int(m.Purchases), "purchase"), share(m.Email), share(m.Phone), share(m.ClickID))
}
