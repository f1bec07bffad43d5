package dispatch

import (
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// maxProbed is how many of the tasks that probes were made with are avoided.
const maxProbed = 64

// takeProbe takes the task that is least likely to make a probe fail, and that costs
// least if the probe gets no answer. After a failed probe it prefers the newest, since
// the oldest ones may all have the same fault.
func (d *Dispatcher) takeProbe(free func(*model.Task) bool, now time.Time) []*model.Task {
	var best *model.Task
	var from *model.List
	var passed passedOver
	least := 0
	for _, list := range []*model.List{&d.backlog, &d.fresh} {
		for t := range list.All() {
			if free(t) && !passed.blocks(t) {
				if risk := d.risk(t); best == nil || risk < least || risk == least && d.failedProbe && t.Since >= best.Since {
					best, from, least = t, list, risk
				}
			}
			passed.add(t)
		}
	}
	if best == nil {
		return nil
	}
	if (d.failedProbe || best.Has(bundle.Failed)) && now.Before(d.gatherUntil) {
		d.searchAt = d.gatherUntil
		return nil
	}
	d.probed = append(slices.DeleteFunc(d.probed, func(id string) bool { return id == best.ID }), best.ID)
	d.probed = d.probed[max(len(d.probed)-maxProbed, 0):]
	return from.Remove(func(t *model.Task) bool { return t == best })
}

// risk ranks a task as a probe. The lowest is the best.
func (d *Dispatcher) risk(t *model.Task) (risk int) {
	if t.Attempts > 0 || t.Has(bundle.Failed) {
		risk++
	}
	if t.Has(bundle.NoResend) {
		risk += 8
	}
	if i := slices.Index(d.probed, t.ID); i >= 0 {
		risk += (maxProbed + 1) << 4 / (len(d.probed) - i)
	}
	if t.Has(bundle.Blamed) {
		risk += 1 << 12
	}
	return risk
}
