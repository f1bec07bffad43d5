package advisable

import (
	"cmp"

	"github.com/postlude-dev/postlude/runner"
)

// about returns the user that a task names.
func (t task) about() runner.Shopper {
	if t.Interaction != nil {
		return runner.Shopper{UserIDs: []string{t.Interaction.UserID}}
	}
	return runner.Shopper{UserIDs: []string{cmp.Or(t.Create, t.Update, &user{}).ID}}
}
