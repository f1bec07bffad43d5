package operate

import (
	"context"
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
	letters, err := lookUp(q.ID, func(id string) ([]runner.DeadLetter, error) { return f.Runner.FindDead(ctx, service, id) })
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
