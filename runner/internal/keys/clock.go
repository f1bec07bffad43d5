package keys

import (
	"sync/atomic"
	"time"
)

// One value in cancelEvery is kept for the versions that Cancel writes, so that a
// task that is dropped can tell a cancellation from a later task.
const cancelEvery = 64

func isCancel(version int64) bool { return version%cancelEvery == cancelEvery-1 }

// Clock gives out versions: the time in microseconds, and strictly rising within
// one process. The zero value is ready to use.
type Clock struct {
	last atomic.Int64
}

// Next returns the version of a task that is deferred now.
func (c *Clock) Next(now time.Time) int64 { return c.next(now, false) }

// NextCancel returns the version of a cancellation that is made now.
func (c *Clock) NextCancel(now time.Time) int64 { return c.next(now, true) }

func (c *Clock) next(now time.Time, cancel bool) int64 {
	for {
		last := c.last.Load()
		next := max(now.UnixMicro(), last+1)
		for isCancel(next) != cancel {
			next++
		}
		if c.last.CompareAndSwap(last, next) {
			return next
		}
	}
}
