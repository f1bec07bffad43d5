package model

import (
	"cmp"
	"iter"
	"slices"
)

// List holds tasks by priority, and within one priority in order of arrival.
// It is not safe for concurrent use.
type List struct {
	// IgnorePriority keeps all tasks in order of arrival.
	IgnorePriority bool

	levels    []level // highest priority first; none is empty
	len, size int
}

type level struct {
	priority int
	tasks    []*Task
}

func (l *List) level(priority int) *level {
	if l.IgnorePriority {
		priority = 0
	}
	i, ok := slices.BinarySearchFunc(l.levels, priority, func(lv level, p int) int { return cmp.Compare(p, lv.priority) })
	if !ok {
		l.levels = slices.Insert(l.levels, i, level{priority: priority})
	}
	return &l.levels[i]
}

// Len is the number of tasks.
func (l *List) Len() int { return l.len }

// MemSize is the sum of the tasks' [Task.MemSize].
func (l *List) MemSize() int { return l.size }

// Push adds a task behind the others of its priority.
func (l *List) Push(t *Task) {
	lv := l.level(t.Priority)
	lv.tasks = append(lv.tasks, t)
	l.len++
	l.size += t.MemSize()
}

// PushFront puts tasks ahead of others of their priority.
func (l *List) PushFront(tasks []*Task) {
	front := List{IgnorePriority: l.IgnorePriority}
	for _, t := range tasks {
		front.Push(t)
	}
	for _, f := range front.levels {
		lv := l.level(f.priority)
		lv.tasks = slices.Concat(f.tasks, lv.tasks)
	}
	l.len += front.len
	l.size += front.size
}

// Choice is what Extract does with a task.
type Choice int

// Skip leaves a task, Pick takes it, and Stop leaves it and all after it.
const (
	Skip Choice = iota
	Pick
	Stop
)

// Extract walks the list in order and moves the tasks picked to the end of out.
// It costs time only for the part walked.
func (l *List) Extract(out []*Task, choose func(*Task) Choice) []*Task {
	stopped := false
	for i := 0; i < len(l.levels) && !stopped; i++ {
		tasks := l.levels[i].tasks
		walked, skipped := 0, 0
		for _, t := range tasks {
			c := choose(t)
			if stopped = c == Stop; stopped {
				break
			}
			walked++
			if c == Skip {
				tasks[skipped] = t
				skipped++
				continue
			}
			out = append(out, t)
			l.len--
			l.size -= t.MemSize()
		}
		gap := walked - skipped
		copy(tasks[gap:walked], tasks[:skipped])
		clear(tasks[:gap])
		l.levels[i].tasks = tasks[gap:]
	}
	l.prune()
	return out
}

// Remove takes out every task that matches.
func (l *List) Remove(match func(*Task) bool) []*Task {
	return l.Extract(nil, func(t *Task) Choice {
		if match(t) {
			return Pick
		}
		return Skip
	})
}

// Take takes out the first tasks, until their memory size reaches the given one.
func (l *List) Take(size int) []*Task {
	return l.Extract(nil, func(t *Task) Choice {
		if size <= 0 {
			return Stop
		}
		size -= t.MemSize()
		return Pick
	})
}

// TakeOldest is Take in the order of deferring, whatever the priorities.
func (l *List) TakeOldest(size int) (out []*Task) {
	for size > 0 && l.len > 0 {
		oldest := &l.levels[0]
		for i := range l.levels {
			if Compare(l.levels[i].tasks[0], oldest.tasks[0]) < 0 {
				oldest = &l.levels[i]
			}
		}
		t := oldest.tasks[0]
		oldest.tasks[0], oldest.tasks = nil, oldest.tasks[1:]
		out, size = append(out, t), size-t.MemSize()
		l.len--
		l.size -= t.MemSize()
		l.prune()
	}
	return out
}

// TakeAll empties the list.
func (l *List) TakeAll() []*Task {
	return l.Take(l.size)
}

// Shed takes out the newest tasks of the lowest priority, until the rest is
// within the limits. It returns them in the list's order.
func (l *List) Shed(maxLen, maxSize int) (out []*Task) {
	for l.len > maxLen || l.size > maxSize {
		out = append(out, l.Pop())
	}
	slices.Reverse(out)
	return out
}

// Pop takes out the newest task of the lowest priority. The list must not be empty.
func (l *List) Pop() *Task {
	lv := &l.levels[len(l.levels)-1]
	last := len(lv.tasks) - 1
	t := lv.tasks[last]
	lv.tasks = slices.Delete(lv.tasks, last, last+1)
	l.len--
	l.size -= t.MemSize()
	l.prune()
	return t
}

// LowestPriority returns the priority of the task that Pop would take.
func (l *List) LowestPriority() int { return l.levels[len(l.levels)-1].priority }

func (l *List) prune() {
	l.levels = slices.DeleteFunc(l.levels, func(lv level) bool { return len(lv.tasks) == 0 })
}

// All yields the tasks in order.
func (l *List) All() iter.Seq[*Task] {
	return func(yield func(*Task) bool) {
		for _, lv := range l.levels {
			for _, t := range lv.tasks {
				if !yield(t) {
					return
				}
			}
		}
	}
}
