// Package fromasynq holds the examples of docs/from-asynq.md.
package fromasynq
