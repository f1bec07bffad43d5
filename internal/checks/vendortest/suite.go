package vendortest

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

// Client is what every vendor's client offers.
type Client interface {
	Enabled() bool
	Track(context.Context, *event.Prepared, ...runner.Option) error
	Close()
}

// Vendor builds one vendor's clients for tests.
type Vendor[C Client, Config any] struct {
	Service string
	New     func(*runner.Runner, event.Policy, Config) (C, error)
}

// Client returns a client on r that closes with the test.
func (v Vendor[C, Config]) Client(tb testing.TB, r *runner.Runner, cfg Config) C {
	tb.Helper()
	return v.client(tb, r, event.Policy{}, cfg)
}

func (v Vendor[C, Config]) client(tb testing.TB, r *runner.Runner, policy event.Policy, cfg Config) C {
	tb.Helper()
	c, err := v.New(r, policy, cfg)
	require.NoError(tb, err)
	tb.Cleanup(c.Close)
	return c
}

// Start returns a client whose breaker opens at the first failure, for an hour.
func (v Vendor[C, Config]) Start(tb testing.TB, cfg Config) (C, *Rig) {
	tb.Helper()
	return v.StartWith(tb, event.Policy{}, cfg)
}

// StartWith is Start under a policy.
func (v Vendor[C, Config]) StartWith(tb testing.TB, policy event.Policy, cfg Config) (C, *Rig) {
	tb.Helper()
	rig := New(tb, v.Service, breaker.Settings{Threshold: 1, Cooldown: time.Hour})
	return v.client(tb, rig.Runner, policy, cfg), rig
}

// Suite holds the tests that every vendor's client must pass.
type Suite[C Client, Config any] struct {
	Vendor[C, Config]

	// Config points a client at the vendor's fake.
	Config func(*sandbox.Sandbox) Config
	// QueueOnly enables a client without credentials.
	QueueOnly Config
	// BadSettings maps a part of an error to the change of Config that causes it.
	BadSettings map[string]func(*Config)

	// WhenOff checks the client's own reports and lookups on a client that is off.
	WhenOff func(*testing.T, C)
	// CheckPurchase checks that the fake took [Purchase] exactly once.
	CheckPurchase func(*testing.T, *sandbox.Sandbox)
	// Faults are those that a purchase must outlast. The default is every fault
	// under which a fake takes nothing, except Hang.
	Faults []sandbox.Fault
}

// Run runs the suite's tests in parallel.
func (s Suite[C, Config]) Run(t *testing.T) {
	t.Helper()
	for name, test := range map[string]func(*testing.T){
		"OffClientDoesNothing":           s.testOff,
		"BadSettingsAreNamed":            s.testBadSettings,
		"WorkerAloneNeedsTheCredentials": s.testQueueOnly,
		"PurchaseOutlastsEachFault":      s.testFaults,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

func (s Suite[C, Config]) fake(box *sandbox.Sandbox) *sandbox.Vendor {
	for _, v := range box.Vendors() {
		if v.Name() == s.Service {
			return v
		}
	}
	panic("the sandbox has no fake of " + s.Service)
}

func (s Suite[C, Config]) testOff(t *testing.T) {
	var zero Config
	c := s.Client(t, nil, zero)
	assert.False(t, c.Enabled())
	require.NoError(t, c.Track(t.Context(), Prepare(t, Purchase())))
	if s.WhenOff != nil {
		s.WhenOff(t, c)
	}
}

func (s Suite[C, Config]) testBadSettings(t *testing.T) {
	box, r := Sandbox(t), New(t, s.Service, breaker.Settings{}).Runner
	for want, change := range s.BadSettings {
		cfg := s.Config(box)
		change(&cfg)
		_, err := s.New(r, event.Policy{}, cfg)
		require.ErrorContains(t, err, want)
	}
	_, err := s.New(r, event.Policy{}, s.QueueOnly)
	require.ErrorContains(t, err, "enabled without")
}

func (s Suite[C, Config]) testQueueOnly(t *testing.T) {
	box, backlog := Sandbox(t), NewBacklog(t, s.Service)
	backlog.Web(func(r *runner.Runner) {
		c := s.Client(t, r, s.QueueOnly)
		assert.True(t, c.Enabled())
		require.NoError(t, c.Track(t.Context(), Prepare(t, Purchase())))
	})
	backlog.Work(func(r *runner.Runner) { s.Client(t, r, s.Config(box)) })
	s.CheckPurchase(t, box)
}

func (s Suite[C, Config]) testFaults(t *testing.T) {
	faults := s.Faults
	if faults == nil {
		faults = []sandbox.Fault{sandbox.Reset, sandbox.ServerError, sandbox.Throttle, sandbox.Garbage, sandbox.RefuseCredentials}
	}
	for _, fault := range faults {
		t.Run(fault.String(), func(t *testing.T) {
			t.Parallel()
			box := Sandbox(t)
			c, rig := s.Start(t, s.Config(box))
			s.fake(box).SetFault(fault)
			status := rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, Prepare(t, Purchase()))) })
			assert.Zero(t, status.Tasks.Delivered+status.Tasks.Dead+status.Tasks.Dropped)
			if fault != sandbox.Throttle { // which first only lowers the pace
				assert.Equal(t, breaker.Open, rig.Breaker.Status().State)
			}

			s.fake(box).SetFault(sandbox.Healthy)
			require.NoError(t, rig.Breaker.Reset(t.Context(), "test", "fixed"))
			rig.WaitDelivered(1)
			s.CheckPurchase(t, box)
			if fault != sandbox.LoseAnswer { // a repeat is a problem to a fake that refuses it
				assert.Empty(t, box.Problems())
			}
		})
	}
}
