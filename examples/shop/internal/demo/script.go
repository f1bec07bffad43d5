package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

const (
	shoppersPerAct = 20

	// stepTimeout bounds each step. A step waits on events, never for a set time, so it
	// needs a fraction of this unless the machine is very slow or something is lost.
	stepTimeout = time.Minute
)

// script is one run of the demonstration.
type script struct {
	*Stage
	app   *postlude.App
	start time.Time
}

// Play sends shoppers through the shop while vendors fail and recover, and prints
// what happens. A lost event is no error here: Report shows it.
func (s *Stage) Play(ctx context.Context, app *postlude.App) error {
	defer s.transport.CloseIdleConnections() // a server waits 5 s for one that was never used
	s.tally = newTally(s.vendors)
	sc := &script{Stage: s, app: app, start: time.Now()}

	for _, step := range []func(context.Context) error{sc.allWell, sc.metaHangs, sc.metaRecovers, sc.promotionsFail} {
		stepCtx, cancel := context.WithTimeout(ctx, stepTimeout)
		err := step(stepCtx)
		cancel()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case errors.Is(err, context.DeadlineExceeded) && s.tally.missing(s.vendors.Vendors()...) > 0:
			sc.say("Gave up waiting.")
			return nil
		case err != nil:
			return err
		}
	}
	return nil
}

// Report prints what reached each fake vendor during Play, and last of all how much
// was lost. It returns ErrLost if anything was.
func (s *Stage) Report() error { return s.tally.write(s.out) }

func (s *script) allWell(ctx context.Context) error {
	v, err := s.sendShoppers(ctx)
	if err != nil {
		return err
	}
	s.say("All five vendors are up. %d shoppers buy: %s.", v.shoppers, v.speed())
	s.say("They saw %d ads and %d recommendations.", v.ads, v.recommendations)

	// On a busy machine a healthy Meta can time out too. Wait for it to recover, and print nothing.
	err = until(ctx, func() bool {
		waiting, err := s.waitingForMeta(ctx)
		return err == nil && waiting == 0 && s.tally.missing(s.vendors.Vendors()...) == 0
	})
	for len(s.transitions) > 0 {
		<-s.transitions
	}
	return err
}

func (s *script) metaHangs(ctx context.Context) error {
	s.vendors.Meta.SetFault(sandbox.Hang)
	fmt.Fprintln(s.out)
	s.say("Meta hangs.")
	v, err := s.sendShoppers(ctx)
	if err != nil {
		return err
	}
	s.say("%d more shoppers buy: %s.", v.shoppers, v.speed())
	if err := s.awaitArrival(ctx, s.vendors.Matomo.Vendor); err != nil {
		return err
	}
	due, arrived := s.tally.count(s.vendors.Matomo.Vendor)
	s.say("Matomo is not held up: it has %d of %d events.", arrived, due)

	if err := s.awaitBreaker(ctx, breaker.Open); err != nil {
		return err
	}
	waiting, err := s.waitingForMeta(ctx)
	if err != nil {
		return err
	}
	s.say("%d events wait for Meta.", waiting)
	return s.awaitBreaker(ctx, breaker.Open) // again, after a probe
}

func (s *script) metaRecovers(ctx context.Context) error {
	backlog, before := s.tally.missing(s.vendors.Meta.Vendor), s.vendors.Meta.Stats()
	s.vendors.Meta.SetFault(sandbox.Healthy)
	fmt.Fprintln(s.out)
	s.say("Meta is back.")
	if err := s.awaitBreaker(ctx, breaker.Closed); err != nil {
		return err
	}
	if err := s.awaitArrival(ctx, s.vendors.Meta.Vendor); err != nil {
		return err
	}
	s.say("The backlog is drained: %d events in %d calls.", backlog, s.vendors.Meta.Stats().Batches-before.Batches)
	return nil
}

func (s *script) promotionsFail(ctx context.Context) error {
	failing := []*sandbox.Vendor{s.vendors.ProjectAgora.Vendor, s.vendors.Advisable.Vendor}
	for _, vendor := range failing {
		vendor.SetFault(sandbox.ServerError)
	}
	fmt.Fprintln(s.out)
	s.say("Project Agora and Advisable AI answer 500.")
	v, err := s.sendShoppers(ctx)
	if err != nil {
		return err
	}
	s.say("%d more shoppers buy: %s.", v.shoppers, v.speed())
	s.say("They saw %d ads and %d recommendations.", v.ads, v.recommendations)

	for _, vendor := range failing {
		vendor.SetFault(sandbox.Healthy)
	}
	if err := s.awaitArrival(ctx, s.vendors.Vendors()...); err != nil {
		return err
	}
	s.say("Both are back, and have caught up.")
	return nil
}

func (s *script) sendShoppers(ctx context.Context) (visits, error) {
	v, err := s.shop(ctx, shoppersPerAct)
	s.tally.expect(v)
	return v, err
}

// awaitBreaker prints the transitions of Meta's breaker until it enters the wanted state.
func (s *script) awaitBreaker(ctx context.Context, want breaker.State) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case t := <-s.transitions:
			cooldown := t.OpenUntil.Sub(t.At).Round(100 * time.Millisecond)
			switch {
			case t.To == breaker.HalfOpen:
				s.say("One probe goes to Meta.")
			case t.To == breaker.Closed:
				s.say("The probe succeeds, and the breaker closes.")
			case t.From == breaker.HalfOpen:
				s.say("The probe fails, and the breaker opens again for %v.", cooldown)
			default:
				s.say("Meta's calls time out, and its breaker opens for %v.", cooldown)
			}
			if t.To == want {
				return nil
			}
		}
	}
}

// awaitArrival waits until the vendors have every record that they should get.
func (s *script) awaitArrival(ctx context.Context, vendors ...*sandbox.Vendor) error {
	return until(ctx, func() bool { return s.tally.missing(vendors...) == 0 })
}

// waitingForMeta returns how many tasks Postlude still holds for Meta.
func (s *script) waitingForMeta(ctx context.Context) (int64, error) {
	status, err := s.app.Runner.Status(ctx)
	tasks := status.Services[meta.Service].Tasks
	return tasks.Queued + tasks.InFlight, err
}

func until(ctx context.Context, done func() bool) error {
	for !done() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

func (s *script) say(format string, args ...any) {
	fmt.Fprintf(s.out, "%4.1f s  %s\n", time.Since(s.start).Seconds(), fmt.Sprintf(format, args...))
}
