package main

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

const (
	// callers is how many goroutines produce, on every side.
	callers = 32
	browser = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"
)

// An emitter sends or enqueues the i-th event.
type emitter func(ctx context.Context, i int) error

// produce emits the events from 0 up to n, from many goroutines.
func (emit emitter) produce(ctx context.Context, n int) error {
	return emit.produceFrom(ctx, callers, n)
}

func (emit emitter) produceFrom(ctx context.Context, goroutines, n int) error {
	var next atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range goroutines {
		group.Go(func() error {
			for i := int(next.Add(1) - 1); i < n; i = int(next.Add(1) - 1) {
				if err := emit(ctx, i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}
