//go:build !unix

package testserver

import "os/exec"

func dropRoot(string) (func(*exec.Cmd), error) { return func(*exec.Cmd) {}, nil }
