//go:build linux

package rig

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	// The worker's routes and all behind them, so that a change to the product
	// is not met by a cached pass.
	_ "github.com/postlude-dev/postlude/admin"
)

// A form is a size of the rig. Each runs all that the smaller ones do.
type form int

const (
	quick form = iota // needs only Go
	short
	long
)

var (
	chosen form
	seed   = flag.Uint64("seed", 1, "chooses the order, victims and lengths of the faults")
)

func TestMain(m *testing.M) {
	flag.Func("form", "quick (the default), short or long", func(name string) error {
		if chosen = form(slices.Index([]string{"quick", "short", "long"}, name)); chosen < 0 {
			return errors.New("want quick, short or long")
		}
		return nil
	})
	flag.Parse()
	if chosen == quick || os.Getenv(unsharedVariable) != "" {
		m.Run()
		return
	}
	err := runUnshared()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(exit.ExitCode())
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "this form mounts file systems, for which it needs root or user namespaces:", err)
		os.Exit(1)
	}
}

const unsharedVariable = "POSTLUDE_RIG_UNSHARED"

// runUnshared runs the tests in a mount namespace of their own, so that what
// they mount is seen by nobody else and ends with them.
func runUnshared() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdout, os.Stderr, append(os.Environ(), unsharedVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	return cmd.Run()
}
