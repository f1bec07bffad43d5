package operate

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/runner"
)

// MaxLetters is the most dead letters on one page, or named in one change.
const MaxLetters = 1000

// A Query selects a page of dead letters.
type Query struct {
	// Service is empty for all services.
	Service string
	// After is the Next of the page before.
	After string
	// Limit is from 1 to MaxLetters.
	Limit int
	// ID, if set, selects the letters with that id of their own, of their task or of their order.
	ID string
	// Payloads, which may hold shoppers' data, are left out unless asked for.
	Payloads bool
}

// A Page holds dead letters, newest first. Its JSON is a published format.
type Page struct {
	Letters []runner.DeadLetter `json:"letters"`
	// Next is empty if this page is not full, and so the last.
	Next string `json:"next,omitempty"`
}

// DeadLetters returns one page.
func (f Fleet) DeadLetters(ctx context.Context, q Query) (Page, error) {
	if q.Limit < 1 || q.Limit > MaxLetters {
		return Page{}, mistakef(ErrInvalid, "the limit must be from 1 to %d", MaxLetters)
	}
	services, err := f.servicesWithLetters(ctx, q.Service)
	if err != nil {
		return Page{}, err
	}
	page := Page{Letters: []runner.DeadLetter{}}
	for _, service := range services {
		letters, err := f.letters(ctx, service, q)
		if err != nil {
			return Page{}, err
		}
		for _, l := range letters {
			if !q.Payloads {
				l.Payload = nil
			}
			page.Letters = append(page.Letters, l)
		}
	}
	// Ids sort by time whatever the service, so one cursor serves them all.
	slices.SortFunc(page.Letters, func(a, b runner.DeadLetter) int { return strings.Compare(b.ID, a.ID) })
	if len(page.Letters) >= q.Limit {
		page.Letters = page.Letters[:q.Limit]
		page.Next = page.Letters[q.Limit-1].ID
	}
	return page, nil
}

func (f Fleet) letters(ctx context.Context, service string, q Query) ([]runner.DeadLetter, error) {
	if q.ID == "" {
		return f.Runner.DeadLetters(ctx, service, q.After, q.Limit)
	}
	letters, err := f.Runner.FindDead(ctx, service, q.ID)
	return slices.DeleteFunc(letters, func(l runner.DeadLetter) bool { return q.After != "" && l.ID >= q.After }), err
}

// DeadLetter returns one dead letter, with its payload.
func (f Fleet) DeadLetter(ctx context.Context, service, id string) (runner.DeadLetter, error) {
	// The page that starts just above id starts with id, if it exists.
	page, err := f.DeadLetters(ctx, Query{Service: service, After: id + "0", Limit: 1, Payloads: true})
	if err != nil {
		return runner.DeadLetter{}, err
	}
	if len(page.Letters) == 0 || page.Letters[0].ID != id {
		return runner.DeadLetter{}, mistakef(ErrNotFound, "no dead letter has the id %q", id)
	}
	return page.Letters[0], nil
}

// A Selection names the dead letters to change.
type Selection struct {
	// Service is empty for all services.
	Service string
	// IDs is empty for all letters.
	IDs []string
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
	services, err := f.servicesWithLetters(ctx, s.Service)
	if err != nil {
		return changed, err
	}
	for _, service := range services {
		n, err := action.on(ctx, service, s.IDs)
		changed.Count += n
		if n > 0 || err != nil {
			f.audit(ctx, action.name, Selection{service, s.IDs}, n, by, err)
		}
		if err != nil {
			return changed, err
		}
	}
	if changed.Count == 0 && len(s.IDs) > 0 {
		return changed, mistakef(ErrNotFound, "found no dead letter to %s by that id", action.name)
	}
	return changed, nil
}

func (f Fleet) audit(ctx context.Context, action string, s Selection, count int, by Author, err error) {
	attrs := []slog.Attr{
		slog.String("service", s.Service), slog.String("action", action), slog.Int("count", count),
		slog.String("who", by.Who), slog.String("why", by.Why),
	}
	if len(s.IDs) > 0 {
		attrs = append(attrs, slog.String("ids", strings.Join(s.IDs, ",")))
	}
	if err != nil {
		attrs = append(attrs, slog.String("error", err.Error()))
	}
	f.Log.LogAttrs(ctx, slog.LevelWarn, "dead letters changed by hand", attrs...)
}

// servicesWithLetters returns the services that have dead letters: all of them,
// or just the one named.
func (f Fleet) servicesWithLetters(ctx context.Context, name string) ([]string, error) {
	status, err := f.Runner.Status(ctx)
	if err != nil {
		return nil, err
	}
	if status.Queue.Stale {
		return nil, errStale
	}
	if _, known := status.Services[name]; name != "" && !known {
		return nil, unknown("service", name, status.Services)
	}
	maps.DeleteFunc(status.Services, func(service string, s runner.ServiceStatus) bool {
		return s.Tasks.Dead == 0 || name != "" && service != name
	})
	return slices.Sorted(maps.Keys(status.Services)), nil
}
