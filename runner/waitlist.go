package runner

import (
	"cmp"
	"iter"
	"slices"
)

// waitlist holds tasks by priority, and within one priority in order of arrival.
// Its owner guards it.
type waitlist struct {
	levels      []level // highest priority first; none is empty
	len, weight int
}

type level struct {
	priority int
	tasks    []*task
}

func (w *waitlist) level(priority int) *level {
	i, ok := slices.BinarySearchFunc(w.levels, priority, func(l level, p int) int { return cmp.Compare(p, l.priority) })
	if !ok {
		w.levels = slices.Insert(w.levels, i, level{priority: priority})
	}
	return &w.levels[i]
}

func (w *waitlist) push(t *task) {
	l := w.level(t.Priority)
	l.tasks = append(l.tasks, t)
	w.len++
	w.weight += t.weight()
}

// pushFront gives tasks their place back, ahead of others of their priority.
func (w *waitlist) pushFront(tasks []*task) {
	var front waitlist
	for _, t := range tasks {
		front.push(t)
	}
	for _, f := range front.levels {
		l := w.level(f.priority)
		l.tasks = slices.Concat(f.tasks, l.tasks)
	}
	w.len += front.len
	w.weight += front.weight
}

// choice is what extract does with a task.
type choice int

const (
	skip choice = iota
	pick
	stop // skip this task and all after it
)

// extract walks the list in order and moves the tasks picked to the end of out.
// It costs time only for the part walked.
func (w *waitlist) extract(out []*task, choose func(*task) choice) []*task {
	stopped := false
	for i := 0; i < len(w.levels) && !stopped; i++ {
		tasks := w.levels[i].tasks
		walked, skipped := 0, 0
		for _, t := range tasks {
			c := choose(t)
			if stopped = c == stop; stopped {
				break
			}
			walked++
			if c == skip {
				tasks[skipped] = t
				skipped++
				continue
			}
			out = append(out, t)
			w.len--
			w.weight -= t.weight()
		}
		gap := walked - skipped
		copy(tasks[gap:walked], tasks[:skipped])
		clear(tasks[:gap])
		w.levels[i].tasks = tasks[gap:]
	}
	w.prune()
	return out
}

// remove takes out every task that matches.
func (w *waitlist) remove(match func(*task) bool) []*task {
	return w.extract(nil, func(t *task) choice {
		if match(t) {
			return pick
		}
		return skip
	})
}

// take takes out the first tasks, until they weigh at least the given amount.
func (w *waitlist) take(weight int) []*task {
	return w.extract(nil, func(t *task) choice {
		if weight <= 0 {
			return stop
		}
		weight -= t.weight()
		return pick
	})
}

func (w *waitlist) takeAll() []*task {
	return w.take(w.weight)
}

// shed takes out the newest tasks of the lowest priority, until the rest is
// within the limits. It returns them in the list's order.
func (w *waitlist) shed(maxLen, maxWeight int) (out []*task) {
	for w.len > maxLen || w.weight > maxWeight {
		out = append(out, w.pop())
	}
	slices.Reverse(out)
	return out
}

// pop takes out the newest task of the lowest priority. The list must not be empty.
func (w *waitlist) pop() *task {
	l := &w.levels[len(w.levels)-1]
	last := len(l.tasks) - 1
	t := l.tasks[last]
	l.tasks = slices.Delete(l.tasks, last, last+1)
	w.len--
	w.weight -= t.weight()
	w.prune()
	return t
}

// lowest returns the priority of the task that pop would take.
func (w *waitlist) lowest() int { return w.levels[len(w.levels)-1].priority }

func (w *waitlist) prune() {
	w.levels = slices.DeleteFunc(w.levels, func(l level) bool { return len(l.tasks) == 0 })
}

func (w *waitlist) all() iter.Seq[*task] {
	return func(yield func(*task) bool) {
		for _, l := range w.levels {
			for _, t := range l.tasks {
				if !yield(t) {
					return
				}
			}
		}
	}
}
