// Package coreworker tests a program on core beside a team's own worker.
//
// As a test of package core, it would add the worker's modules to the go.sum of every program on core.
package coreworker
