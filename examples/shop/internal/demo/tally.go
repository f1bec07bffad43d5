package demo

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"text/tabwriter"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// ErrLost says that something the shoppers did never reached its vendor.
var ErrLost = errors.New("events were lost")

// tally compares what the shoppers did with what the fake vendors received. It
// does not rely on Postlude's own counts.
type tally struct {
	vendors *sandbox.Sandbox

	mu       sync.Mutex
	due      map[*sandbox.Vendor]int
	distinct map[*sandbox.Vendor]map[string]bool
}

func newTally(v *sandbox.Sandbox) *tally {
	t := &tally{vendors: v, due: make(map[*sandbox.Vendor]int), distinct: make(map[*sandbox.Vendor]map[string]bool)}
	for _, vendor := range v.Vendors() {
		t.distinct[vendor] = make(map[string]bool)
	}
	watch(t, v.Meta.Vendor, v.Meta.Events, func(e sandbox.MetaEvent) string { return e.ID })
	watch(t, v.Matomo.Vendor, v.Matomo.Entries, func(e sandbox.MatomoEntry) string { return e.Visitor + e.Kind + e.Params.Get("url") })
	watch(t, v.Manago.Vendor, v.Manago.Contacts, func(c sandbox.ManagoContact) string { return c.Email })
	watch(t, v.Manago.Vendor, v.Manago.Events, func(e sandbox.ManagoEvent) string { return e.ExternalID })
	watch(t, v.ProjectAgora.Vendor, v.ProjectAgora.Orders, func(o sandbox.ProjectAgoraOrder) string { return o.ID })
	watch(t, v.ProjectAgora.Vendor, v.ProjectAgora.Impressions, func(id string) string { return "seen " + id })
	watch(t, v.ProjectAgora.Vendor, v.ProjectAgora.Clicks, func(id string) string { return "clicked " + id })
	watch(t, v.Advisable.Vendor, v.Advisable.Interactions, func(in sandbox.AdvisableInteraction) string { return in.UserID + in.Kind })
	return t
}

// watch counts the records of log by key, so that a repeat cannot hide a loss.
func watch[T any](t *tally, v *sandbox.Vendor, log *sandbox.Log[T], key func(T) string) {
	log.Observe(func(record T) {
		id := key(record)
		t.mu.Lock()
		defer t.mu.Unlock()
		t.distinct[v][id] = true
	})
}

// expect adds the records that each vendor should get for some visits.
func (t *tally) expect(v visits) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.due[t.vendors.Meta.Vendor] += 5 * v.shoppers                        // search, product, basket, checkout, order
	t.due[t.vendors.Matomo.Vendor] += 7 * v.shoppers                      // those, and the first and last page
	t.due[t.vendors.Manago.Vendor] += 2 * v.shoppers                      // contact, order
	t.due[t.vendors.ProjectAgora.Vendor] += v.shoppers + v.ads + v.clicks // order
	t.due[t.vendors.Advisable.Vendor] += 3 * v.shoppers                   // product, basket, order
}

func (t *tally) count(v *sandbox.Vendor) (due, arrived int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.due[v], len(t.distinct[v])
}

// missing returns how many records have yet to reach the vendors.
func (t *tally) missing(vendors ...*sandbox.Vendor) int {
	n := 0
	for _, v := range vendors {
		due, arrived := t.count(v)
		n += max(due-arrived, 0)
	}
	return n
}

// write prints a row for each vendor and the number lost, and returns ErrLost
// unless that is 0.
func (t *tally) write(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "\n%-13s\tdue\tarrived\trepeats\tlargest batch\t\n", "vendor")
	for _, v := range t.vendors.Vendors() {
		due, arrived := t.count(v)
		stats := v.Stats()
		fmt.Fprintf(table, "%-13s\t%d\t%d\t%d\t%d\t\n", titles[v.Name()], due, arrived, stats.Taken-arrived, stats.LargestBatch)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	for _, problem := range t.vendors.Problems() {
		fmt.Fprintln(out, "problem at", problem)
	}
	lost := t.missing(t.vendors.Vendors()...)
	fmt.Fprintf(out, "\nlost: %d\n", lost)
	if lost > 0 {
		return ErrLost
	}
	return nil
}
