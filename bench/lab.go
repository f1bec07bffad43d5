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
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// trialTimeout ends a trial that waits for a task that never comes.
const trialTimeout = 5 * time.Minute

// A row is one piece of work, and the sides that do it.
type row struct {
	name, title string
	rounds      int
	sides       []side
	targets     []target
	// waits says that the sides mostly wait for a service, so all such rows can run at once.
	waits bool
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
}

// measure runs the sides in turn, round after round, so that a slow period of
// the machine affects every side alike.
func (l *lab) measure(ctx context.Context, r row) (*results, error) {
	res := &results{samples: map[cell][]float64{}}
	for range cmp.Or(l.rounds, r.rounds) {
		for _, s := range l.chosen(r) {
			t := &trial{lab: l, record: func(m metric, value float64) { res.add(s.name, m, value) }, ready: func() {}}
			if err := t.run(ctx, s); err != nil {
				return nil, fmt.Errorf("%s, %s: %w", r.name, s.name, err)
			}
		}
	}
	return res, nil
}

// measureAtOnce runs all the sides of rows at the same time, and returns the results by row.
func (l *lab) measureAtOnce(ctx context.Context, rows []row) (map[string]*results, error) {
	all := map[string]*results{}
	for _, r := range rows {
		all[r.name] = &results{samples: map[cell][]float64{}}
		for _, s := range l.chosen(r) {
			all[r.name].sides = append(all[r.name].sides, s.name)
		}
	}
	var recording sync.Mutex
	for range cmp.Or(l.rounds, 1) {
		group, ctx := errgroup.WithContext(ctx)
		var preparing sync.WaitGroup
		for _, res := range all {
			preparing.Add(len(res.sides))
		}
		for _, r := range rows {
			for _, s := range l.chosen(r) {
				prepared := sync.OnceFunc(preparing.Done)
				t := &trial{lab: l, ready: func() { prepared(); preparing.Wait() }, record: func(m metric, value float64) {
					recording.Lock()
					defer recording.Unlock()
					all[r.name].add(s.name, m, value)
				}}
				group.Go(func() error {
					defer prepared()
					if err := t.run(ctx, s); err != nil {
						return fmt.Errorf("%s, %s: %w", r.name, s.name, err)
					}
					return nil
				})
			}
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (l *lab) chosen(r row) []side {
	return slices.DeleteFunc(slices.Clone(r.sides), func(s side) bool { return !strings.Contains(s.name, l.sides) })
}

// A trial is one run of one side, with servers and files of its own.
type trial struct {
	lab      *lab
	dir      string
	record   func(metric, float64)
	ready    func() // waits until the trials that run beside this one are set up too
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

// lasting scales a time.
func (t *trial) lasting(d time.Duration) time.Duration {
	return time.Duration(float64(d) * t.lab.scale)
}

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
