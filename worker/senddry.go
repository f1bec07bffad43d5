package worker

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// fakeTimeout is generous: on a busy machine a fake vendor is slow, not down.
	fakeTimeout = time.Minute
	// maxRejectionsShown is for each vendor.
	maxRejectionsShown = 10
)

// fakeVendors points the real clients at fake vendors in this process. Its
// config reaches none of the operator's vendors, queues or stores.
type fakeVendors struct {
	box    *sandbox.Sandbox
	config config.Config
	// everyVendor says that no vendor is on, so all fake vendors take part.
	everyVendor bool

	mu      sync.Mutex
	arrived []string // lines of output, since the last chunk
}

func newFakeVendors(actual *config.Config) (*fakeVendors, error) {
	s := &fakeVendors{}
	var err error
	s.box, err = sandbox.Start(sandbox.Config{Keep: 1, OnRecord: func(vendor, kind string, record json.RawMessage) {
		if kind != "interaction" {
			s.record(vendor, kind, record)
		}
	}})
	if err != nil {
		return nil, err
	}
	// Only its path tells a purchase from a view, and the record lacks that.
	s.box.Advisable.Interactions.Observe(func(in sandbox.AdvisableInteraction) {
		s.record(s.box.Advisable.Name(), in.Kind, in.Raw)
	})
	fake, err := config.Load(s.box.Env())
	if err != nil {
		s.close()
		return nil, err
	}
	s.config = config.Config{
		Policy: actual.Policy, Events: actual.Events, Destinations: actual.Destinations,
		Logger: slog.New(slog.DiscardHandler),
		Runner: runner.Config{Budget: chunkBudget, Settings: func(service string) (runner.Settings, error) {
			settings, err := actual.Runner.Settings(service)
			return runner.Settings{Timeout: fakeTimeout, MaxAge: settings.MaxAge}, err
		}},
	}
	s.config.Runner.Divert = s.divert
	s.everyVendor = !actual.Meta.Enabled && !actual.Matomo.Enabled && !actual.Manago.Enabled &&
		!actual.ProjectAgora.Enabled && !actual.Advisable.Enabled && !slices.ContainsFunc(actual.Destinations, destination.Factory.Enabled)

	// Each vendor that is on keeps the settings that shape what it gets.
	if s.everyVendor || actual.Meta.Enabled {
		s.config.Meta = fake.Meta
	}
	if s.everyVendor || actual.Matomo.Enabled {
		s.config.Matomo = fake.Matomo
		if actual.Matomo.URL != "" && actual.Matomo.TokenAuth == "" {
			s.config.Matomo.TokenAuth = ""
		}
	}
	if s.everyVendor || actual.Manago.Enabled {
		s.config.Manago = fake.Manago
		s.config.Manago.Location, s.config.Manago.ShopName = actual.Manago.Location, actual.Manago.ShopName
	}
	if s.everyVendor || actual.ProjectAgora.Enabled {
		s.config.ProjectAgora = fake.ProjectAgora
		s.config.ProjectAgora.GTINPrefix = actual.ProjectAgora.GTINPrefix
	}
	if s.everyVendor || actual.Advisable.Enabled {
		s.config.Advisable = fake.Advisable
	}
	return s, nil
}

// divert prints the tasks of each service that has no fake, so that it makes no call.
func (s *fakeVendors) divert(service string) func(json.RawMessage) {
	if slices.ContainsFunc(s.box.Vendors(), func(v *sandbox.Vendor) bool { return v.Name() == service }) {
		return nil
	}
	return func(payload json.RawMessage) { s.record(service, "task", payload) }
}

func (s *fakeVendors) close() { s.box.Close() }

// dryRun prints what the fake vendors get, as JSON Lines, and reports on Stderr.
func (s *fakeVendors) dryRun(ctx context.Context, file *eventFile, report *sendReport, env *environment) error {
	var (
		rejections []string
		today      = time.Now().Truncate(24 * time.Hour)
		pinned     bool
	)
	err := deliver(ctx, file, s.config, report, deliverHooks{
		newApp: postlude.New,
		// What a real run leaves to chance and the clock is fixed, so that two dry
		// runs can be compared.
		beforeEvent: func(record *ingest.Record) {
			e := &record.Event
			if e.ID == "" && e.Type != event.Purchase {
				e.ID = "random-" + strconv.Itoa(record.Index+1)
			}
			if e.Time.IsZero() || e.Time.After(time.Now()) {
				e.Time, pinned = today, true
			}
		},
		afterChunk: func() error {
			file.clearBar()
			return s.printArrived(env.Stdout)
		},
		atEnd: func(app *postlude.App) { rejections = s.rejections(ctx, app) },
	})
	if err != nil {
		return err
	}

	fmt.Fprintln(env.Stderr, "Dry run: nothing was sent. These counts are from fake vendors.")
	if s.everyVendor {
		fmt.Fprintln(env.Stderr, "No vendor is on, so all are shown.")
	}
	if pinned {
		fmt.Fprintln(env.Stderr, "An absent or future time is shown as midnight UTC today; a real run uses the moment of sending.")
	}
	status := report.print(env.Stderr)
	for _, line := range rejections {
		fmt.Fprintln(env.Stderr, line)
	}
	return status
}

func (s *fakeVendors) record(vendor, kind string, record json.RawMessage) {
	line := fmt.Sprintf(`{"vendor":%q,"kind":%q,"record":%s}`, vendor, kind, printableJSON(record))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.arrived = append(s.arrived, line)
}

// printArrived sorts its lines, since they arrive in no fixed order.
func (s *fakeVendors) printArrived(w io.Writer) error {
	s.mu.Lock()
	lines := s.arrived
	s.arrived = nil
	s.mu.Unlock()

	slices.Sort(lines)
	out := bufio.NewWriter(w)
	for _, line := range lines {
		fmt.Fprintln(out, line)
	}
	return out.Flush()
}

// rejections explains some dead letters, which are lost when this process ends.
func (s *fakeVendors) rejections(ctx context.Context, app *postlude.App) []string {
	var lines []string
	for _, vendor := range s.box.Vendors() {
		letters, _ := app.Runner.DeadLetters(ctx, vendor.Name(), "", maxRejectionsShown) // fails only if interrupted
		for _, letter := range letters {
			lines = append(lines, printable(fmt.Sprintf("%s would not get %s: %s", vendor.Name(), letter.TaskID, letter.Message)))
		}
	}
	slices.Sort(lines)
	return lines
}
