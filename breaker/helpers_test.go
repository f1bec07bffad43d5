package breaker_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/postlude-dev/postlude/breaker"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errDown = errors.New("the service is down")

// newRegistry returns a registry, closed with the test, whose breakers all have s.
func newRegistry(tb testing.TB, config breaker.Config, s breaker.Settings) *breaker.Registry {
	tb.Helper()
	if config.Settings == nil {
		config.Settings = func(string) (breaker.Settings, error) { return s, nil }
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	r, err := breaker.NewRegistry(config)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, r.Close()) })
	return r
}

func get(tb testing.TB, r *breaker.Registry, name string) *breaker.Breaker {
	tb.Helper()
	b, err := r.Get(name)
	require.NoError(tb, err)
	return b
}

// local returns a breaker with no store.
func local(tb testing.TB, s breaker.Settings) *breaker.Breaker {
	tb.Helper()
	return instance(tb, nil, s)
}

// instance returns the breaker "api" of a new registry, as another process would have it.
func instance(tb testing.TB, store breaker.Store, s breaker.Settings) *breaker.Breaker {
	tb.Helper()
	return get(tb, newRegistry(tb, breaker.Config{Store: store}, s), "api")
}

func call(b *breaker.Breaker, result error) error {
	return b.Do(context.Background(), func(context.Context) error { return result })
}

// repeat makes n calls that must be admitted.
func repeat(tb testing.TB, b *breaker.Breaker, n int, result error) {
	tb.Helper()
	for range n {
		require.Equal(tb, result, call(b, result))
	}
}

// trip opens a breaker with the default threshold.
func trip(tb testing.TB, b *breaker.Breaker) {
	tb.Helper()
	repeat(tb, b, 3, errDown)
	requireState(tb, breaker.Open, b)
}

func allow(tb testing.TB, b *breaker.Breaker) breaker.Permit {
	tb.Helper()
	permit, err := b.Allow(context.Background())
	require.NoError(tb, err)
	return permit
}

func refusal(tb testing.TB, b *breaker.Breaker) *breaker.OpenError {
	tb.Helper()
	_, err := b.Allow(context.Background())
	var open *breaker.OpenError
	require.ErrorAs(tb, err, &open)
	return open
}

func requireState(tb testing.TB, want breaker.State, b *breaker.Breaker) {
	tb.Helper()
	require.Equal(tb, want, b.Status().State)
}

// pass advances synctest's clock and waits until the registries are idle.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// remoteStore is a store as if across a network: polled, with a clock of its
// own, and with faults to switch on.
type remoteStore struct {
	memory       atomic.Pointer[breaker.MemoryStore]
	down         atomic.Bool
	readOnly     atomic.Bool
	delay        atomic.Int64 // spent in each call, whatever its context says
	loads, swaps atomic.Int64
}

func newRemoteStore() *remoteStore {
	s := &remoteStore{}
	s.empty()
	return s
}

func (s *remoteStore) empty() { s.memory.Store(breaker.NewMemoryStore()) }

// route returns another way to the same records, with faults of its own.
func (s *remoteStore) route() *remoteStore {
	other := &remoteStore{}
	other.memory.Store(s.memory.Load())
	return other
}

func (s *remoteStore) reach() error {
	time.Sleep(time.Duration(s.delay.Load()))
	if s.down.Load() {
		return errors.New("connection refused")
	}
	return nil
}

func (s *remoteStore) Load(ctx context.Context, names []string) (map[string][]byte, time.Time, error) {
	s.loads.Add(1)
	if err := s.reach(); err != nil {
		return nil, time.Time{}, err
	}
	data, _, err := s.memory.Load().Load(ctx, names)
	return data, time.Now(), err
}

func (s *remoteStore) Swap(ctx context.Context, old []byte, next breaker.Record) (bool, error) {
	s.swaps.Add(1)
	if err := s.reach(); err != nil {
		return false, err
	}
	if s.readOnly.Load() {
		return false, errors.New("out of memory")
	}
	return s.memory.Load().Swap(ctx, old, next)
}

func (s *remoteStore) Names(ctx context.Context) ([]string, error) {
	if err := s.reach(); err != nil {
		return nil, err
	}
	return s.memory.Load().Names(ctx)
}

func stored(tb testing.TB, store breaker.Store, name string) []byte {
	tb.Helper()
	data, _, err := store.Load(context.Background(), []string{name})
	require.NoError(tb, err)
	return data[name]
}

func put(tb testing.TB, store breaker.Store, name string, data []byte) {
	tb.Helper()
	swapped, err := store.Swap(context.Background(), stored(tb, store, name), breaker.Record{Name: name, Data: data})
	require.NoError(tb, err)
	require.True(tb, swapped)
}

// logBuffer collects log lines, without their times.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}}))
}

func (l *logBuffer) lines(containing string) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	var lines []string
	for line := range strings.Lines(l.buf.String()) {
		if strings.Contains(line, containing) {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return lines
}
