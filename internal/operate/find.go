package operate

import (
	"context"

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
	tasks, err := f.Runner.Find(ctx, id)
	return Found{Tasks: tasks}, err
}
