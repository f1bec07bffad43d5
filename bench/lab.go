package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"
)

// trialTimeout ends a trial that waits for a task that never comes.
const trialTimeout = 5 * time.Minute

// A row is one piece of work, and the sides that do it.
type row struct {
	name, title string
	rounds      int
	sides       []side
	targets     []target
}

// A side is one way to do a row's work. run records its figures on the trial,
// and fails unless all the work was done.
type side struct {
	name string
	run  func(context.Context, *trial) error
}

// A lab runs rows.
type lab struct {
	dir    string  // scratch space
	scale  float64 // of each trial's work
	rounds int     // zero: each row's own
	sides  string  // what the name of a side must contain
	worker string  // the program, once built
}

// measure runs the sides in turn, round after round, so that a slow period of
// the machine affects every side alike.
func (l *lab) measure(ctx context.Context, r row) (*results, error) {
	res := &results{samples: map[cell][]float64{}}
	for range cmp.Or(l.rounds, r.rounds) {
		for _, s := range r.sides {
			if !strings.Contains(s.name, l.sides) {
				continue
			}
			t := &trial{lab: l, record: func(m metric, value float64) { res.add(s.name, m, value) }}
			if err := t.run(ctx, s); err != nil {
				return nil, fmt.Errorf("%s, %s: %w", r.name, s.name, err)
			}
		}
	}
	return res, nil
}

// A trial is one run of one side, with servers and files of its own.
type trial struct {
	lab      *lab
	dir      string
	record   func(metric, float64)
	cleanups []func() error
}

func (t *trial) run(ctx context.Context, s side) (err error) {
	if t.dir, err = os.MkdirTemp(t.lab.dir, ""); err != nil {
		return err
	}
	defer os.RemoveAll(t.dir)
	ctx, cancel := context.WithTimeout(ctx, time.Duration(max(t.lab.scale, 1)*float64(trialTimeout)))
	defer cancel()
	runtime.GC() // So that no side is timed while collecting another's garbage.
	err = s.run(ctx, t)
	for _, cleanup := range slices.Backward(t.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}

// atEnd adds a step to the end of the trial. The last added runs first.
func (t *trial) atEnd(cleanup func() error) { t.cleanups = append(t.cleanups, cleanup) }

// size scales an amount of work.
func (t *trial) size(n int) int { return max(int(float64(n)*t.lab.scale), 2) }

// sleep reports the context's error if that ends first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// await calls check until it returns nil, and returns its last error if ctx ends first.
func await(ctx context.Context, check func() error) error {
	for {
		if err := check(); err == nil || sleep(ctx, 5*time.Millisecond) != nil {
			return err
		}
	}
}
