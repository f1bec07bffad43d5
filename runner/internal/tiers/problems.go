package tiers

import "github.com/postlude-dev/postlude/internal/problem"

// Problems returns the faults that this process sees in its queues. It does no I/O.
func (s *Stack) Problems() []problem.Problem { return s.problems.List() }
