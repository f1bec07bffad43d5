package operate

import (
	"context"
	"strings"

	"github.com/postlude-dev/postlude/runner"
)

// Found is the answer to a look-up. Its JSON is a published format.
type Found struct {
	Tasks []runner.Finding `json:"tasks"`
}

// Find says what became of the tasks with an order id, event id or task id.
func (f Fleet) Find(ctx context.Context, id string) (Found, error) {
	if id == "" {
		return Found{}, mistakef(ErrInvalid, "give an order id, an event id or a task id")
	}
	tasks, err := lookUp(id, func(id string) ([]runner.Finding, error) { return f.Runner.Find(ctx, id) })
	return Found{Tasks: tasks}, err
}

// lookUp finds an id as it was typed, or else with or without the # that shops put before an order's number.
func lookUp[T any](id string, find func(id string) ([]T, error)) ([]T, error) {
	found, err := find(id)
	if err != nil || len(found) > 0 || id == "#" {
		return found, err
	}
	if number, ok := strings.CutPrefix(id, "#"); ok {
		return find(number)
	}
	return find("#" + id)
}
