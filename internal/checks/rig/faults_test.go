//go:build linux

package rig

import (
	"fmt"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// A fault breaks something, lets the fleet live with it, and repairs it.
type fault struct {
	name   string
	inject func(*fleet)
}

func (f *fleet) suffer(x fault) {
	f.faults[x.name]++
	f.note(x.name)
	x.inject(f)
	f.note(x.name + ": over")
}

// endure lets a fault last, and every other time restarts a process in the middle of it.
func (f *fleet) endure() {
	f.pause(time.Second)
	if len(f.signals) > 0 && pick(f, true, false) {
		f.suffer(signalled(pick(f, f.signals...), f.random.IntN(len(f.processes()))))
	}
	f.pause(time.Second)
}

func (f *fleet) stop(p *process, signal syscall.Signal) {
	f.note(unix.SignalName(signal) + " goes to " + p.name)
	if signal == syscall.SIGKILL {
		defer f.tally.excuse(crash)()
	}
	p.stop(signal)
}

func (f *fleet) restart(p *process, signal syscall.Signal) {
	f.stop(p, signal)
	f.pause(300 * time.Millisecond)
	p.start()
}

// processFaults signal each process once, and two more at chosen moments.
func processFaults(signal syscall.Signal) []fault {
	return []fault{signalled(signal, 0), signalled(signal, 1), signalled(signal, 2), signalled(signal, 3), inProbe(signal), inBundle(signal)}
}

func signalled(signal syscall.Signal, process int) fault {
	return fault{unix.SignalName(signal), func(f *fleet) { f.restart(f.processes()[process], signal) }}
}

// allKilled ends every process at once, while they hold a backlog.
var allKilled = duringOutage(fault{"SIGKILL of all", func(f *fleet) {
	f.send(f.workers[0], ingest, 10*narrowBatch, "")
	f.pause(4 * time.Second)
	for _, p := range f.processes() {
		f.stop(p, syscall.SIGKILL)
	}
	startTogether(f.processes()...)
}})

// inProbe signals the process whose probe is under way.
func inProbe(signal syscall.Signal) fault {
	return fault{unix.SignalName(signal) + " in a probe", func(f *fleet) {
		vendor := f.vendors.Meta
		vendor.SetFault(sandbox.ServerError)
		f.await("the breaker opens", patience, func() bool {
			b := f.workers[0].status().Services[meta.Service].Breaker
			return b != nil && b.State != breaker.Closed
		})
		time.Sleep(time.Second) // until every process has heard
		vendor.SetDelay(time.Second)
		vendor.SetFault(sandbox.Healthy)
		prober := f.catch(func(call sandbox.Call) bool { return call.Fault == sandbox.Healthy }, func() {})
		vendor.SetDelay(0)
		f.restart(prober, signal)
	}}
}

// inBundle signals a process whose call has delivered only a part of a bundle.
func inBundle(signal syscall.Signal) fault {
	return fault{unix.SignalName(signal) + " in a half-sent bundle", func(f *fleet) {
		vendor := f.vendors.Meta
		vendor.SetDelay(300 * time.Millisecond)
		sender := f.catch(
			func(call sandbox.Call) bool { return call.Taken == narrowBatch },
			func() { f.send(f.workers[0], ingest, 10*narrowBatch, "") })
		f.stop(sender, signal)
		vendor.SetDelay(0)
		sender.start()
	}}
}

// catch returns the process behind the next call to Meta that matches, while
// that call lasts. It provokes one every two seconds.
func (f *fleet) catch(match func(sandbox.Call) bool, provoke func()) *process {
	again, giveUp := time.After(0), time.After(patience)
	for {
		select {
		case call := <-f.calls:
			if match(call) {
				return f.callerOf(call)
			}
		case <-again:
			provoke()
			again = time.After(2 * time.Second)
		case <-giveUp:
			require.Fail(f.t, "the call that the fault waits for never came")
		}
	}
}

// someVendors returns Meta, Matomo or both.
func (f *fleet) someVendors() []*sandbox.Vendor {
	both := f.bothVendors()
	return pick(f, both[:1], both[1:], both)
}

func (f *fleet) bothVendors() []*sandbox.Vendor {
	return []*sandbox.Vendor{f.vendors.Meta.Vendor, f.vendors.Matomo.Vendor}
}

func setFault(vendors []*sandbox.Vendor, how sandbox.Fault) (heal func()) {
	for _, v := range vendors {
		v.SetFault(how)
	}
	return func() { setFault(vendors, sandbox.Healthy) }
}

// vendorFaults are those under which a vendor takes nothing, so none excuses a repeat.
var vendorFaults = []fault{
	vendorFails(sandbox.Hang), vendorFails(sandbox.Reset), vendorFails(sandbox.ServerError),
	vendorFails(sandbox.Throttle), vendorFails(sandbox.Garbage), vendorFails(sandbox.RefuseCredentials),
	vendorFlaps, passingPoison,
}

func vendorFails(how sandbox.Fault) fault {
	return fault{fmt.Sprint("vendor: ", how), func(f *fleet) {
		defer setFault(f.someVendors(), how)()
		f.endure()
	}}
}

var lostAnswers = fault{"vendor: lose-answer", func(f *fleet) {
	defer f.tally.excuse(unanswered)() // for a call that is under way when the switch turns
	vendorFails(sandbox.LoseAnswer).inject(f)
}}

var vendorFlaps = fault{"vendor: flap", func(f *fleet) {
	vendors := f.someVendors()
	for range 8 {
		heal := setFault(vendors, pick(f, sandbox.ServerError, sandbox.Reset))
		f.pause(150 * time.Millisecond)
		heal()
		f.pause(150 * time.Millisecond)
	}
}}

// duringOutage is x while the vendors are down, so that the queue is in heavy use.
func duringOutage(x fault) fault {
	return fault{x.name + ", vendors down", func(f *fleet) {
		defer setFault(f.bothVendors(), sandbox.ServerError)()
		f.pause(time.Second)
		x.inject(f)
	}}
}
