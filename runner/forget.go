package runner

import (
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/internal/plainjson"
	"github.com/postlude-dev/postlude/runner/internal/erasure"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
)

// ErrInvalidShopper says that [Runner.Forget] was given no identifier, or one that is unusable.
var ErrInvalidShopper = errors.New("invalid shopper")

// Shopper names a person by any of their identifiers. Empty values are ignored.
type Shopper struct {
	// Emails match whatever their case.
	Emails []string
	// Phones match by their digits. One without a calling code matches that number in any country.
	Phones []string
	// UserIDs and VisitorIDs are the shop's ids for a customer, and for a visit or browser.
	UserIDs, VisitorIDs []string
}

// Erasure is the result of [Runner.Forget].
type Erasure struct {
	Services map[string]Erased `json:"services"`
	// Unconfirmed names the processes that may still send the tasks that they hold, such as those of an earlier release.
	Unconfirmed []string `json:"unconfirmed,omitempty"`
}

// Erased counts what [Runner.Forget] found stored for one service.
type Erased struct {
	// Tasks, waiting or scheduled, and DeadLetters were the shopper's and are deleted.
	Tasks       int `json:"tasks"`
	DeadLetters int `json:"deadLetters"`
	// Held counts the shopper's tasks that a process had leased. They are dropped rather than sent.
	Held int `json:"held"`
	// Unchecked counts the tasks and dead letters that may be anybody's: they have no identifier of a kind that was given.
	Unchecked int `json:"unchecked"`
	// Opaque says that the service has no [Service.About], or is not registered in this process.
	Opaque bool `json:"opaque,omitempty"`
}

// Forget deletes the waiting and scheduled tasks and the dead letters that have one of the
// shopper's identifiers, in each service that has [Service.About]. They are counted as dropped.
// Once it has returned, no process starts a call with such a task, unless the result names
// that process. Later tasks are sent as usual. Only digests of the identifiers are stored.
//
// It waits a few seconds for the other processes and then reads the whole queue, so do not call
// it from Send or make a page wait for it. With an error it returns how far it came; call it again.
func (r *Runner) Forget(ctx context.Context, s Shopper) (Erasure, error) {
	who := erasure.Shopper(s).Tidy()
	if problem := who.Check(); problem != "" {
		return Erasure{}, fmt.Errorf("%w: %s", ErrInvalidShopper, problem)
	}
	found, unconfirmed, err := r.process.Forget(ctx, who)
	result := Erasure{Services: map[string]Erased{}, Unconfirmed: unconfirmed}
	for name, e := range found {
		result.Services[name] = Erased(e)
	}
	if err != nil {
		err = fmt.Errorf("runner: forget: %w", err)
	}
	return result, err
}

// subject returns the service's About and Aliases as the stages call them.
func (s Service[T]) subject(codec *plainjson.Codec[T]) pipeline.Subject {
	if s.About == nil {
		return pipeline.Subject{}
	}
	return pipeline.Subject{
		About: func(payload []byte) (whom erasure.Shopper) {
			// A payload that does not decode, or on which About panics, names nobody.
			_ = safecall.Recover(context.Background(), func(context.Context) error {
				var value T
				err := codec.Unmarshal(payload, &value)
				if err == nil {
					whom = erasure.Shopper(s.About(value)).Tidy()
				}
				return err
			})
			return whom
		},
		Forms: func(who erasure.Shopper) erasure.Shopper {
			if s.Aliases == nil {
				return who
			}
			return erasure.Shopper(s.Aliases(Shopper(who))).Tidy()
		},
	}
}
