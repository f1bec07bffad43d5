package runner

import (
	"cmp"
	"slices"
	"time"
)

const (
	// outboxWeight bounds the fresh tasks that wait to be written. Past it some
	// are shed, as the last resort.
	outboxWeight = 64 << 20
	// writeRetry is a service's rest after a write that nothing took.
	writeRetry = 250 * time.Millisecond
)

// unwritten holds the tasks that wait for the outbox's writer, each service's
// apart, so that one whose queue is full holds up no other. Its owner guards it.
type unwritten struct {
	shares []*share
}

// share is one service's part of the unwritten tasks.
type share struct {
	lane    *lane
	held    waitlist // still safe in their bundles, and never shed
	fresh   waitlist
	retryAt time.Time // zero unless the last write was refused
}

func (s *share) weight() int { return s.held.weight + s.fresh.weight }

func (s *share) stuck() bool { return !s.retryAt.IsZero() }

func (u *unwritten) shareOf(l *lane) *share {
	for _, s := range u.shares {
		if s.lane == l {
			return s
		}
	}
	u.shares = append(u.shares, &share{lane: l})
	return u.shares[len(u.shares)-1]
}

// add takes tasks, and returns those that had to be shed for them.
func (u *unwritten) add(tasks []*task) (shed []*task) {
	for _, t := range tasks {
		if s := u.shareOf(t.lane); t.hold != nil {
			s.held.push(t)
		} else {
			s.fresh.push(t)
		}
	}
	excess := -outboxWeight
	for _, s := range u.shares {
		excess += s.fresh.weight
	}
	for excess > 0 {
		t := u.nextToShed().fresh.pop()
		shed, excess = append(shed, t), excess-t.weight()
	}
	return shed
}

// nextToShed returns the share with the lowest priority, and of those the
// heaviest. A service that can be written is spared while another cannot.
func (u *unwritten) nextToShed() *share {
	shares := slices.DeleteFunc(slices.Clone(u.shares), func(s *share) bool { return s.fresh.len == 0 })
	if slices.ContainsFunc(shares, (*share).stuck) {
		shares = slices.DeleteFunc(shares, func(s *share) bool { return !s.stuck() })
	}
	return slices.MinFunc(shares, func(a, b *share) int {
		return cmp.Or(cmp.Compare(a.fresh.lowest(), b.fresh.lowest()), cmp.Compare(b.fresh.weight, a.fresh.weight))
	})
}

// take returns the tasks for one write, evenly from the services that do not rest.
func (u *unwritten) take(weight int, now time.Time) (tasks []*task) {
	ready := slices.DeleteFunc(slices.Clone(u.shares), func(s *share) bool { return s.weight() == 0 || now.Before(s.retryAt) })
	for _, s := range ready {
		tasks = slices.Concat(tasks, s.held.take(weight/len(ready)), s.fresh.take(weight/len(ready)))
	}
	return tasks
}

// giveBack ends a write. The tasks that it could not store go back to the front,
// and their services rest.
func (u *unwritten) giveBack(refused []*task, now time.Time) {
	for _, s := range u.shares {
		var mine []*task
		mine, refused = partition(refused, func(t *task) bool { return t.lane == s.lane })
		held, fresh := partition(mine, func(t *task) bool { return t.hold != nil })
		s.held.pushFront(held)
		s.fresh.pushFront(fresh)
		switch {
		case len(mine) > 0:
			s.retryAt = now.Add(writeRetry)
		case !now.Before(s.retryAt):
			s.retryAt = time.Time{}
		}
	}
}

func (u *unwritten) takeAll() (tasks []*task) {
	for _, s := range u.shares {
		tasks = slices.Concat(tasks, s.held.takeAll(), s.fresh.takeAll())
	}
	return tasks
}

func (u *unwritten) empty() bool {
	return !slices.ContainsFunc(u.shares, func(s *share) bool { return s.weight() > 0 })
}

// writable returns the weight of the services whose last write was not refused.
func (u *unwritten) writable() (weight int) {
	for _, s := range u.shares {
		if !s.stuck() {
			weight += s.weight()
		}
	}
	return weight
}
