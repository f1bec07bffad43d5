package worker

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/runner"
)

const maxProblemsShown = 100

// checkFile tracks every event on an app of its own and discards
// the tasks. That finds what validation alone cannot, such as a payload too large
// to queue, and counts this file's tasks and skips apart from the fleet's.
func checkFile(ctx context.Context, file *eventFile, fake config.Config, warnings io.Writer) (*sendReport, error) {
	app, err := postlude.New(ctx, &fake)
	if err != nil {
		return nil, err
	}
	defer stopApp(ctx, app) //nolint:errcheck // It has no tasks to lose.
	scope, end := app.Runner.Begin(ctx)
	defer end()

	found := findings{leftOut: map[string]*omission{}}
	for record, err := range file.records(ctx, "checking") {
		if err != nil {
			return nil, err
		}
		if record.Problems == nil {
			if err := app.Track(scope, record.Event); err != nil {
				record.Refuse("", err.Error())
			}
			runner.Discard(scope)
		}
		found.add(&record)
	}
	if found.problems > 0 {
		return nil, found.refusal(file.name)
	}
	for _, field := range slices.Sorted(maps.Keys(found.leftOut)) {
		o := found.leftOut[field]
		fmt.Fprintf(warnings, "warning: %s is unusable or ambiguous, and left out of %s, the first on line %d\n", field, countOf(o.events, "event"), o.firstLine)
	}
	status, err := app.Runner.Status(ctx)
	return newSendReport(found.events, status), err
}

// findings sum up a file of any length in bounded memory.
type findings struct {
	events, problems int
	shown            []string
	leftOut          map[string]*omission // by field
}

type omission struct{ events, firstLine int }

func (f *findings) add(record *ingest.Record) {
	f.events++
	for _, problem := range record.Problems {
		if f.problems++; f.problems <= maxProblemsShown {
			f.shown = append(f.shown, printable(problem.String()))
		}
	}
	for _, field := range record.LeftOut {
		if f.leftOut[field] == nil {
			f.leftOut[field] = &omission{firstLine: record.Line}
		}
		f.leftOut[field].events++
	}
}

func (f *findings) refusal(name string) error {
	lines := f.shown
	if more := f.problems - len(f.shown); more > 0 {
		lines = append(lines, "and "+countOf(more, "more problem"))
	}
	return fmt.Errorf("%s has %s\n%s", name, countOf(f.problems, "problem"), strings.Join(lines, "\n"))
}
