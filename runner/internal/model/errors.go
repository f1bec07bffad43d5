package model

import "errors"

// Package runner exports and documents these errors.
var (
	ErrClosed      = errors.New("the runner is shut down")
	ErrLimit       = errors.New("over the limit")
	ErrUnavailable = errors.New("no disk or Redis can take the tasks")
)
