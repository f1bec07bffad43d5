package backend

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"time"
)

const (
	moveAtOnce  = 8
	moveTimeout = 3 * time.Second
)

// MoveLog passes the entries of a service's log to put, oldest first, and deletes
// those that it stored. It does nothing while another process reads the log.
func MoveLog(ctx context.Context, from Queue, service string, put func(context.Context, *Bundle) error) error {
	lease := []Claim{{Key: LogKey, Owner: strconv.FormatUint(rand.Uint64(), 16), TTL: 3 * moveTimeout}}
	step := func(ctx context.Context) (more bool, _ error) {
		// A move that is cancelled halfway would repeat its tasks.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), moveTimeout)
		defer cancel()
		owners, err := from.Claim(ctx, service, lease)
		if err != nil || owners[0] != lease[0].Owner {
			return false, err
		}
		moved, err := moveSome(ctx, from, service, put)
		if err != nil || moved < moveAtOnce {
			return false, errors.Join(err, from.Release(ctx, service, lease))
		}
		return true, nil
	}
	for ctx.Err() == nil {
		if more, err := step(ctx); !more {
			return err
		}
	}
	return ctx.Err()
}

func moveSome(ctx context.Context, from Queue, service string, put func(context.Context, *Bundle) error) (int, error) {
	entries, err := from.Entries(ctx, service, moveAtOnce)
	if err != nil || len(entries) == 0 {
		return 0, err
	}
	ids := IDs(entries)
	data, err := from.Fetch(ctx, service, ids)
	moved := 0
	for err == nil && moved < len(entries) {
		if e := entries[moved]; data[moved] != nil {
			err = put(ctx, &Bundle{Service: service, Data: data[moved], Tasks: e.Tasks, Oldest: e.Oldest})
		}
		if err == nil {
			moved++
		}
	}
	if moved > 0 {
		err = errors.Join(err, from.Delete(ctx, service, ids[:moved]))
	}
	return moved, err
}

// IDs returns the entries' ids.
func IDs(entries []Entry) []string {
	ids := make([]string, len(entries))
	for i, e := range entries {
		ids[i] = e.ID
	}
	return ids
}
