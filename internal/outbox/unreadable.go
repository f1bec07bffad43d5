package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/internal/outbox/rowhead"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// Row is one row, and the payload of its dead letter if it cannot be read.
type Row struct {
	ID      int64  `json:"id"`
	Created int64  `json:"created"` // in Unix milliseconds
	Body    string `json:"body"`
	// Bytes takes the place of a Body that is not UTF-8.
	Bytes []byte `json:"bytes,omitempty"`
}

func register(r *runner.Runner, send func(context.Context, []Row) error) (*runner.Lane[Row], error) {
	return runner.Register(r, runner.Service[Row]{Name: Service, Send: send, About: Row.about, MaxBatchSize: 1, Private: true})
}

// MakeSearchable lets a runner that neither relays nor sends forget a shopper in the rows that could not be read.
func MakeSearchable(r *runner.Runner) error {
	_, err := register(r, func(context.Context, []Row) error { return errors.ErrUnsupported })
	return err
}

func newRow(e *entry, text []byte) Row {
	return Row{ID: e.id, Created: time.UnixMicro(e.created).Round(time.Millisecond).UnixMilli()}.with(text)
}

func (row Row) with(text []byte) Row {
	if row.Body, row.Bytes = "", text; utf8.Valid(text) {
		row.Body, row.Bytes = string(text), nil
	}
	return row
}

func (row Row) text() []byte { return append([]byte(row.Body), row.Bytes...) }

func (row Row) name(i int) string { return fmt.Sprintf("outbox-%d-%d-%d", row.ID, row.Created, i) }

// ids returns the options by which an operator finds the row's dead letter: the first id and
// the first order's id in it. gjson reads these from broken JSON too.
func (row Row) ids() []runner.Option {
	head, body, _ := rowhead.Split(row.text())
	given := cmp.Or(head.Options, &rowhead.Options{})
	read := func(path string) string {
		for _, prefix := range []string{"", "0."} {
			value := gjson.GetBytes(body, prefix+path)
			if id := strings.TrimSpace(value.String()); id != "" && len(id) <= 256 && value.Type != gjson.JSON {
				return id
			}
		}
		return ""
	}
	return []runner.Option{runner.ID(cmp.Or(given.ID, read("id"), row.name(0))), runner.Reference("row", cmp.Or(given.Ref, read("order.id")))}
}

// about returns the visitors of all the row's events. It looks for each by name, since the JSON may be broken.
func (row Row) about() (s runner.Shopper) {
	for _, rest := range strings.Split(string(row.text()), `"visitor"`)[1:] {
		field := func(name string) string { return gjson.Get(`{"visitor"`+rest, "visitor."+name).String() }
		s.Emails, s.Phones = append(s.Emails, field("email")), append(s.Phones, field("phone"))
		s.UserIDs, s.VisitorIDs = append(s.UserIDs, field("user_id")), append(s.VisitorIDs, field("id"))
	}
	return s
}

// offerAsUnreadable adds the row itself to the batch, as a task that retry will reject.
func (r *relay) offerAsUnreadable(ctx context.Context, tasks *reqctx.Batch, row Row, why error, waits func(string) bool) (*offer, error) {
	first := tasks.Len()
	tasks.Backdate(time.Now())
	if err := r.unreadable.Defer(ctx, row, row.ids()...); err != nil {
		return nil, fmt.Errorf("%w; and it cannot become a dead letter: %w", why, err)
	}
	o := new(offer)
	o.choose(tasks, first, waits)
	return o, nil
}

// retry is the Send of an unreadable row. It rejects the row unless this process can read it after all.
func (r *relay) retry(ctx context.Context, rows []Row) error {
	row, at := rows[0], time.Now()
	if row.Created > 0 && row.Created < at.UnixMilli() {
		at = time.UnixMilli(row.Created)
	}
	deferring, tasks := newBatch(ctx)
	defer tasks.Discard()
	o, err := r.offer(deferring, tasks, row, at, r.Runner.Services(), func(string) bool { return false })
	if err != nil {
		return runner.Rejected(err)
	}
	results := tasks.Commit()
	switch c := o.conclude(results); {
	case c == nil:
		return results.Err()
	case c.rest != "": // Failing would repeat the part that is queued.
		return r.unreadable.Defer(ctx, row.with([]byte(c.rest)), append(row.ids(), runner.Durable())...)
	}
	return nil
}
