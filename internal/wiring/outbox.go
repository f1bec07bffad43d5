package wiring

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/internal/ingest/stream"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/runner"
)

// Rows is what vendors add to the reading of outbox rows. The zero value reads
// the tasks of registered services, and leaves events to another process.
type Rows struct {
	// Events defers the events of a row.
	Events func(context.Context, outbox.Contents) error
	// Task defers a task, or adds to its problems.
	Task func(context.Context, *stream.Entry) error
}

func (a *App) startRelay(ctx context.Context, at outbox.Place, rows Rows) (err error) {
	if rows.Events == nil {
		rows.Events = leaveEvents
	}
	if rows.Task == nil {
		rows.Task = a.deferTask
	}
	if a.stopRelay, err = outbox.Start(ctx, outbox.Config{At: at, Runner: a.Runner, Defer: rows.deferRow, Log: a.Log}); err != nil {
		return fmt.Errorf("check APP_OUTBOX_URL: %w", err)
	}
	return nil
}

// leaveEvents leaves a row to a process that has vendors, unless it is so broken that none could read it.
func leaveEvents(_ context.Context, row outbox.Contents) error {
	for entry, err := range stream.Entries(bytes.NewReader(row.Body)) {
		if err != nil {
			return err
		}
		if entry.Problems != nil {
			return errors.New(entry.Problems[0].String())
		}
	}
	return outbox.ErrUnserved
}

func (a *App) deferTask(ctx context.Context, entry *stream.Entry) error {
	if entry.CheckTask(false); entry.Problems != nil {
		return nil
	}
	return a.Runner.DeferJSON(ctx, entry.Task.Service, entry.Task.Payload, entry.Task.Options...)
}

// deferRow is [outbox.Config.Defer].
func (r Rows) deferRow(ctx context.Context, row outbox.Contents) error {
	if !gjson.GetBytes(row.Body, "service").Exists() && !gjson.GetBytes(row.Body, "0.service").Exists() {
		return r.Events(ctx, row)
	}
	for entry, err := range stream.Entries(bytes.NewReader(row.Body)) {
		if err == nil && entry.Problems == nil {
			err = r.deferEntry(ctx, row, &entry)
		}
		if err != nil {
			return err
		}
		if entry.Problems != nil {
			return errors.New(entry.Problems[0].String())
		}
	}
	return nil
}

func (r Rows) deferEntry(ctx context.Context, row outbox.Contents, entry *stream.Entry) error {
	if entry.DecodeTask(entry.JSON); entry.Problems != nil {
		return nil
	}
	task := entry.Task
	if !slices.Contains(row.Services, task.Service) {
		return outbox.ErrUnserved
	}
	if task.Delay > 0 {
		task.Options = append(task.Options, runner.At(row.Time.Add(task.Delay)))
	}
	task.Options = slices.Concat([]runner.Option{runner.GeneratedID(row.ID(entry.Index))}, task.Options, row.Options)
	return r.Task(ctx, entry)
}
