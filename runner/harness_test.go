package runner_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errDown = errors.New("503 from the vendor")

func account(t *testing.T, q backend.Queue) backend.Account {
	t.Helper()
	accounts, err := q.Accounts(t.Context())
	require.NoError(t, err)
	return accounts["shop"]
}

// vendor records the calls that a service gets, and answers as it is told.
type vendor struct {
	mu         sync.Mutex
	answer     func(ctx context.Context, batch []string) error
	calls      []call
	took       []string
	open, peak int
}

type call struct {
	at         time.Time
	batch, ids []string
}

func (v *vendor) send(ctx context.Context, batch []string) (err error) {
	v.mu.Lock()
	v.calls = append(v.calls, call{time.Now(), batch, runner.IDs(ctx)})
	v.open++
	v.peak = max(v.peak, v.open)
	answer := v.answer
	v.mu.Unlock()
	if answer != nil {
		err = answer(ctx, batch)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.open--
	if err == nil {
		v.took = append(v.took, batch...)
	}
	return err
}

func (v *vendor) set(answer func(context.Context, []string) error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.answer = answer
}

func (v *vendor) seen() []call {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.calls)
}

func (v *vendor) taken() []string {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.took)
}

func (v *vendor) batches() (batches [][]string) {
	for _, c := range v.seen() {
		batches = append(batches, c.batch)
	}
	return batches
}

func always(err error) func(context.Context, []string) error {
	return func(context.Context, []string) error { return err }
}

func hang(ctx context.Context, _ []string) error {
	<-ctx.Done()
	return ctx.Err()
}

func takes(d time.Duration) func(context.Context, []string) error {
	return func(ctx context.Context, _ []string) error {
		select {
		case <-time.After(d):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func chokesOn(item string, err error) func(context.Context, []string) error {
	return func(_ context.Context, batch []string) error {
		if slices.Contains(batch, item) {
			return err
		}
		return nil
	}
}

// process is a runner with one service, "shop".
type process struct {
	*runner.Runner
	t        *testing.T
	lane     *runner.Lane[string]
	vendor   *vendor
	breakers *breaker.Registry
	logs     *logs
}

// setup is what a test may choose of a process. The zero value will do.
type setup struct {
	runner.Config
	Service runner.Service[string]
	Breaker breaker.Settings
	Vendor  *vendor
}

func start(t *testing.T, s setup) *process {
	t.Helper()
	p := &process{t: t, vendor: s.Vendor, logs: &logs{}}
	if p.vendor == nil {
		p.vendor = &vendor{}
	}
	s.Logger = slog.New(slog.NewTextHandler(p.logs, nil))
	var err error
	p.breakers, err = breaker.NewRegistry(breaker.Config{
		Logger: s.Logger, Settings: func(string) (breaker.Settings, error) { return s.Breaker, nil },
	})
	require.NoError(t, err)
	s.Breakers = p.breakers
	p.Runner, err = runner.New(s.Config)
	require.NoError(t, err)
	t.Cleanup(func() {
		_ = p.stop(30 * time.Second) // Many tests end with tasks in memory.
		assert.NoError(t, p.breakers.Close())
	})
	s.Service.Name, s.Service.Send = "shop", p.vendor.send
	p.lane, err = runner.Register(p.Runner, s.Service)
	require.NoError(t, err)
	return p
}

func (p *process) stop(within time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), within)
	defer cancel()
	return p.Shutdown(ctx)
}

// request defers items in one scope.
func (p *process) request(items []string, opts ...runner.Option) {
	p.t.Helper()
	ctx, end := p.Begin(p.t.Context())
	defer end()
	for _, item := range items {
		require.NoError(p.t, p.lane.Defer(ctx, item, opts...))
	}
}

// commit stores items in one batch, as the ingest routes do.
func (p *process) commit(items ...string) error {
	ctx, batch := reqctx.NewBatch(p.t.Context())
	defer batch.Discard()
	for _, item := range items {
		if err := p.lane.Defer(ctx, item); err != nil {
			return err
		}
	}
	return batch.Commit().Err()
}

func (p *process) one(item string, opts ...runner.Option) {
	p.t.Helper()
	p.request([]string{item}, opts...)
}

func (p *process) statusOf(service string) runner.ServiceStatus {
	p.t.Helper()
	s, err := p.Status(p.t.Context())
	require.NoError(p.t, err)
	return s.Services[service]
}

func (p *process) status() runner.ServiceStatus {
	p.t.Helper()
	return p.statusOf("shop")
}

func (p *process) dead() []runner.DeadLetter {
	p.t.Helper()
	letters, err := p.DeadLetters(p.t.Context(), "shop", "", 1000)
	require.NoError(p.t, err)
	return letters
}

func (p *process) breaker() *breaker.Breaker {
	p.t.Helper()
	b, err := p.breakers.Get("shop")
	require.NoError(p.t, err)
	return b
}

// trip opens the breaker without the vendor's help.
func (p *process) trip() {
	p.t.Helper()
	for range 3 {
		require.Error(p.t, p.breaker().Do(p.t.Context(), func(context.Context) error { return errDown }))
	}
}

// pass lets time go by in the bubble.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func items(prefix string, n int) []string {
	s := make([]string, n)
	for i := range s {
		s[i] = fmt.Sprint(prefix, i)
	}
	return s
}

// sameItems is assert.ElementsMatch for long lists.
func sameItems(t *testing.T, want, got []string) {
	t.Helper()
	require.Len(t, got, len(want))
	assert.Equal(t, slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(got)))
}

type logs struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logs) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logs) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

func (l *logs) count(text string) int { return strings.Count(l.String(), text) }

// bubble runs a test with a fake clock.
func bubble(t *testing.T, test func(*testing.T)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, test)
}

// noise returns text that compresses little.
func noise(n int) string {
	random, text := rand.New(rand.NewPCG(1, 2)), make([]byte, n)
	for i := range text {
		text[i] = byte('?' + random.IntN(64))
	}
	return strings.NewReplacer(`\`, "0").Replace(string(text))
}
