package operate

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

// A Selection names the dead letters to change.
type Selection struct {
	// Service is empty for all services.
	Service string
	// IDs is empty for all letters.
	IDs []string
	// Until and Limit, where they are set, keep a change to what someone has confirmed:
	// the letters that had died by then, and of those the oldest.
	Until time.Time
	Limit int
}

// Changed is the result of a retry or a purge. Its JSON is a published format.
type Changed struct {
	Count int `json:"count"`
}

// RetryDead queues dead letters again. With an error it returns how far it came.
func (f Fleet) RetryDead(ctx context.Context, s Selection, by Author) (Changed, error) {
	return f.changeDead(ctx, deadAction{"retry", f.Runner.RetryDead, f.Runner.RetryAllDead}, s, by)
}

// PurgeDead deletes dead letters. With an error it returns how far it came.
func (f Fleet) PurgeDead(ctx context.Context, s Selection, by Author) (Changed, error) {
	return f.changeDead(ctx, deadAction{"purge", f.Runner.PurgeDead, f.Runner.PurgeAllDead}, s, by)
}

// CountDead counts the letters that a change would take now.
func (f Fleet) CountDead(ctx context.Context, s Selection) (n int, _ error) {
	byService, err := f.listed(ctx, s)
	for _, ids := range byService {
		n += len(ids)
	}
	if err == nil {
		err = s.missed("change", n)
	}
	return n, err
}

type deadAction struct {
	name  string
	named func(ctx context.Context, service string, ids ...string) (int, error)
	all   func(ctx context.Context, service string) (int, error)
}

func (a deadAction) on(ctx context.Context, service string, ids []string) (int, error) {
	if len(ids) == 0 {
		return a.all(ctx, service)
	}
	return a.named(ctx, service, ids...)
}

func (f Fleet) changeDead(ctx context.Context, action deadAction, s Selection, by Author) (Changed, error) {
	var changed Changed
	if err := by.validate(); err != nil {
		return changed, err
	}
	if len(s.IDs) > MaxLetters {
		return changed, mistakef(ErrInvalid, "name at most %d dead letters at once", MaxLetters)
	}
	byService, err := f.idsByService(ctx, s)
	if err != nil {
		return changed, err
	}
	for _, service := range slices.Sorted(maps.Keys(byService)) {
		n, err := action.on(ctx, service, byService[service])
		changed.Count += n
		if n > 0 || err != nil {
			f.audit(ctx, Change{Service: service, Action: action.name, Count: n}, s.IDs, by, err)
		}
		if err != nil {
			return changed, err
		}
	}
	return changed, s.missed(action.name, changed.Count)
}

func (s Selection) missed(action string, found int) error {
	if found == 0 && len(s.IDs) > 0 {
		return mistakef(ErrNotFound, "found no dead letter to %s by that id", action)
	}
	return nil
}

// idsByService returns the ids that select each service's letters. None means all.
func (f Fleet) idsByService(ctx context.Context, s Selection) (map[string][]string, error) {
	if !s.Until.IsZero() || s.Limit > 0 {
		return f.listed(ctx, s)
	}
	services, err := f.servicesWithLetters(ctx, s.Service)
	byService := map[string][]string{}
	for _, service := range services {
		byService[service] = s.IDs
	}
	return byService, err
}

// listed reads the selected letters, and returns their own ids by service.
func (f Fleet) listed(ctx context.Context, s Selection) (map[string][]string, error) {
	type letter struct {
		service, id string
		died        time.Time
	}
	var letters []letter
	add := func(page []runner.DeadLetter) {
		for _, l := range page {
			if s.Until.IsZero() || !l.Died.After(s.Until) {
				letters = append(letters, letter{l.Service, l.ID, l.Died})
			}
		}
	}
	services, err := f.servicesWithLetters(ctx, s.Service)
	if err != nil {
		return nil, err
	}
	for _, service := range services {
		if err := f.visit(ctx, service, s.IDs, add); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(letters, func(a, b letter) int { return cmp.Or(a.died.Compare(b.died), strings.Compare(a.id, b.id)) })
	byService := map[string][]string{}
	for i, l := range slices.Compact(letters) { // Two ids may name one letter.
		if s.Limit == 0 || i < s.Limit {
			byService[l.service] = append(byService[l.service], l.id)
		}
	}
	return byService, nil
}

// visit passes on, a page at a time, a service's letters that have one of the ids, or all if there are none.
func (f Fleet) visit(ctx context.Context, service string, ids []string, use func([]runner.DeadLetter)) error {
	for _, id := range ids {
		page, err := f.Runner.FindDead(ctx, service, id)
		if err != nil {
			return err
		}
		use(page)
	}
	for after := ""; len(ids) == 0; {
		page, err := f.Runner.DeadLetters(ctx, service, after, 0)
		if err != nil || len(page) == 0 {
			return err
		}
		use(page)
		after = page[len(page)-1].ID
	}
	return nil
}

func (f Fleet) audit(ctx context.Context, c Change, ids []string, by Author, err error) {
	attrs := []slog.Attr{
		slog.String("service", c.Service), slog.String("action", c.Action), slog.Int("count", c.Count),
		slog.String("who", by.Who), slog.String("why", by.Why),
	}
	if len(ids) > 0 {
		attrs = append(attrs, slog.String("ids", strings.Join(ids, ",")))
	}
	if err != nil {
		attrs = append(attrs, slog.String("error", err.Error()))
	}
	f.Log.LogAttrs(ctx, slog.LevelWarn, "dead letters changed by hand", attrs...)
	f.record(ctx, c, by)
}
