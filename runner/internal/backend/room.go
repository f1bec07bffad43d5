package backend

import (
	"errors"
	"fmt"
)

var (
	// ErrFull says that a healthy queue has no room for a write.
	ErrFull = errors.New("the queue is full")
	// ErrStoreFull is the ErrFull of a disk or a Redis that is short of space,
	// rather than of a service at its own limit.
	ErrStoreFull = fmt.Errorf("%w: its store is short of space", ErrFull)
)

// Room is what a store knows of its space when a service asks to write. Every
// write that makes a store grow asks [Room.Admit] first.
//
// A store keeps a reserve free, because delivering a backlog takes writes too.
// Services that store little may use the first half of it, so that one vendor's
// backlog does not stop the other vendors.
type Room struct {
	// Used is what the service stores, and Limit what it may store.
	Used, Limit int64
	// Free is the space left in the store, and Reserve the part of it to keep.
	// Both are zero if the store has no known size.
	Free, Reserve int64
	// Shared says that the last half of the reserve belongs to the store's other
	// users, so that not even a replacement may take it.
	Shared bool
}

// Admit returns nil if the service may write, and otherwise an error that wraps
// [ErrFull]. See [Bundle.Replaces] for replaces.
func (r Room) Admit(replaces bool) error {
	exhausted := r.Free < r.Reserve/2
	switch {
	case replaces && (!exhausted || !r.Shared):
		return nil
	case r.Low() && (exhausted || r.Used >= r.Allowance()):
		return r.Shortage()
	case r.Used >= r.Limit:
		return fmt.Errorf("%w: the service has reached its limit of %s", ErrFull, Size(r.Limit))
	}
	return nil
}

// AdmitRecords is Admit for key versions, claims and dead letters, which may use half of the reserve.
func (r Room) AdmitRecords() error {
	if r.Free < r.Reserve/2 {
		return r.Shortage()
	}
	return nil
}

// Take counts size bytes as written.
func (r *Room) Take(size int) {
	r.Used += int64(size)
	if r.Reserve > 0 {
		r.Free -= int64(size)
	}
}

// Low reports whether the store is down to its reserve.
func (r Room) Low() bool { return r.Free < r.Reserve }

// Allowance is how much each service may keep in a store that is low.
func (r Room) Allowance() int64 { return r.Reserve / 16 }

// Shortage returns an error that wraps [ErrStoreFull] if the store is low.
func (r Room) Shortage() error {
	if !r.Low() {
		return nil
	}
	return fmt.Errorf("%w: %s are free, and %s are kept in reserve", ErrStoreFull, Size(max(r.Free, 0)), Size(r.Reserve))
}

// Size formats a number of bytes for the operator.
func Size(bytes int64) string {
	if bytes < 1<<20 {
		return fmt.Sprintf("%d KiB", bytes>>10)
	}
	return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20))
}
