// Package storetest checks that a [breaker.Store] keeps its contract. The stores
// of this module pass it, and so should yours:
//
//	func TestStore(t *testing.T) {
//		storetest.Run(t, func(t *testing.T) breaker.Store { return newEmptyStore(t) })
//	}
package storetest

import (
	"testing"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// waitTimeout bounds every wait. The suite checks behaviour, not speed.
const waitTimeout = 30 * time.Second

// Run runs the suite as parallel subtests of t. Each call of newStore must return
// an empty store that no other can see. A store that is a [breaker.Watcher] is
// checked as one.
func Run(t *testing.T, newStore func(t *testing.T) breaker.Store) {
	t.Helper()
	type test struct {
		name string
		run  func(*suite)
	}
	tests := []test{
		{"a new store is empty", (*suite).empty},
		{"swaps only what is unchanged", (*suite).swapsOnlyUnchanged},
		{"names are distinct and data is exact", (*suite).distinctNames},
		{"loads many names at once", (*suite).manyNames},
		{"no concurrent swap is lost", (*suite).concurrentSwaps},
		{"records expire unless kept", (*suite).expiry},
		{"the clock moves forward, or there is none", (*suite).clock},
		{"a fleet counts together and sends one probe", (*suite).fleet},
		{"manual actions reach the fleet and its history", (*suite).manual},
	}
	if _, ok := newStore(t).(breaker.Watcher); ok {
		tests = append(tests, test{"announces changes", (*suite).watch})
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			test.run(&suite{T: t, store: newStore(t)})
		})
	}
}

type suite struct {
	*testing.T
	store breaker.Store
}

func (s *suite) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *suite) eventually(what string, condition func() bool) {
	s.Helper()
	for deadline := time.Now().Add(waitTimeout); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("still waiting after %v until %s", waitTimeout, what)
		}
	}
}
