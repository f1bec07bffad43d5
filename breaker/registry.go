package breaker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"
)

const (
	maxNameLength       = 100
	defaultMaxBreakers  = 1000
	defaultStoreTimeout = 250 * time.Millisecond

	// Multiples of the store timeout.
	firstReadFactor  = 4 // a call that waits for a breaker's first reading
	backgroundFactor = 8 // work that no call waits for
)

// Config configures a [Registry]. The zero value gives breakers with default
// settings whose state stays in the process.
type Config struct {
	// Store shares the breakers' state. If it is nil, state stays in memory.
	Store Store

	// Settings returns the settings of the named breaker. It must be safe for
	// concurrent use. If it is nil, every breaker has the defaults.
	Settings func(name string) (Settings, error)

	// Disabled makes every breaker let every call through.
	Disabled bool

	// StoreTimeout bounds a write to the store on behalf of a call, which may
	// wait for one write before its own. Past it, breakers use local
	// state until the store is quick again. A breaker's first reading gets up to
	// 4 times as long; polls, manual actions and reports get 8 times. The
	// default is 250 ms.
	StoreTimeout time.Duration

	// MaxBreakers bounds the names of [Registry.Get], and apart from them
	// those of [Registry.GetDynamic]. The default is 1,000.
	MaxBreakers int

	// Logger receives transitions, manual actions and the store's outages. The
	// default is [slog.Default].
	Logger *slog.Logger

	// OnTransition, if set, receives each transition that this process makes,
	// so the fleet as a whole sees each once. It runs on a goroutine of its own,
	// one transition at a time, and may use the breakers. A panic in it is
	// logged. If it falls 1,024 transitions behind, it misses the next ones.
	OnTransition func(Transition)

	// Now replaces [time.Now]. Deadlines in a store that has a clock follow
	// that clock.
	Now func() time.Time
}

// Registry holds a process's breakers and keeps them in step with their stores.
// It is safe for concurrent use.
type Registry struct {
	config       Config
	log          *slog.Logger
	now          func() time.Time
	started      time.Time
	storeTimeout time.Duration

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	tasks  group
	hook   hook
	recent transitionLog // the transitions made here

	mu       sync.RWMutex
	breakers map[string]*Breaker
	links    map[Store]*link

	named, dynamic int // how many breakers Get and GetDynamic have made
}

// NewRegistry returns a registry. It does not wait for the store, which may be
// unavailable. If any breaker has a store, call [Registry.Close] when done.
func NewRegistry(config Config) (*Registry, error) {
	switch {
	case config.StoreTimeout < 0 || config.StoreTimeout > time.Hour:
		return nil, errors.New("breaker: StoreTimeout must be between 0 and 1 hour")
	case config.MaxBreakers < 0:
		return nil, errors.New("breaker: MaxBreakers must not be negative")
	}
	if err := checkStore(config.Store); err != nil {
		return nil, fmt.Errorf("breaker: %w", err)
	}
	config.MaxBreakers = cmp.Or(config.MaxBreakers, defaultMaxBreakers)

	r := &Registry{
		config:       config,
		log:          cmp.Or(config.Logger, slog.Default()),
		now:          config.Now,
		storeTimeout: cmp.Or(config.StoreTimeout, defaultStoreTimeout),
		breakers:     make(map[string]*Breaker),
		links:        make(map[Store]*link),
	}
	if r.now == nil {
		r.now = time.Now
	}
	r.started = r.now()
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.hook = hook{fn: config.OnTransition, log: r.log, tasks: &r.tasks}
	if !config.Disabled {
		r.linkTo(config.Store)
	}
	return r, nil
}

// Get returns the breaker with the given name, creating it at first use. A name
// is any text of 1 to 100 characters. Get does not wait for the store.
func (r *Registry) Get(name string) (*Breaker, error) { return r.get(name, &r.named) }

// GetDynamic is [Registry.Get] for a name that comes from data, such as a host. Such names
// have a limit of their own, so they cannot use up the room of the program's own breakers.
func (r *Registry) GetDynamic(name string) (*Breaker, error) { return r.get(name, &r.dynamic) }

func (r *Registry) get(name string, made *int) (*Breaker, error) {
	r.mu.RLock()
	b := r.breakers[name]
	r.mu.RUnlock()
	if b != nil {
		return b, nil
	}

	if n := utf8.RuneCountInString(name); n == 0 || n > maxNameLength {
		return nil, fmt.Errorf("breaker: a name must have 1 to %d characters, not %d", maxNameLength, n)
	}
	if !utf8.ValidString(name) || strings.ContainsRune(name, 0) {
		return nil, fmt.Errorf("breaker: name %q is not text", name)
	}
	settings, err := r.settingsFor(name)
	if err != nil {
		return nil, fmt.Errorf("breaker: settings of %q: %w", name, err)
	}
	started := r.elapsed()

	r.mu.Lock()
	defer r.mu.Unlock()
	if b := r.breakers[name]; b != nil {
		return b, nil
	}
	if *made >= r.config.MaxBreakers {
		return nil, fmt.Errorf("breaker: no room for %q: MaxBreakers is %d", name, r.config.MaxBreakers)
	}
	b = newBreaker(r, name, settings, r.linkTo(settings.Store))
	b.batchStart.Store(int64(started))
	r.breakers[name] = b
	*made++
	if b.link != nil {
		b.link.add(b)
	}
	return b, nil
}

// settingsFor returns the resolved settings of a breaker, with the store it uses.
func (r *Registry) settingsFor(name string) (Settings, error) {
	var s Settings
	if r.config.Settings != nil {
		var err error
		if s, err = r.config.Settings(name); err != nil {
			return Settings{}, err
		}
	}
	s.Disabled = s.Disabled || r.config.Disabled
	switch {
	case s.Disabled:
		s.Store = nil
	case s.Store == nil:
		s.Store = r.config.Store
	}
	if err := checkStore(s.Store); err != nil {
		return Settings{}, err
	}
	return s.Resolve()
}

func checkStore(store Store) error {
	if store == nil {
		return nil
	}
	switch v := reflect.ValueOf(store); {
	case !v.Comparable():
		return fmt.Errorf("a Store must be comparable: pass a pointer to the %T", store)
	case v.Kind() == reflect.Pointer && v.IsNil():
		return fmt.Errorf("the Store is a nil %T", store)
	}
	return nil
}

// linkTo returns the link to store, starting it at first use. The caller holds r.mu.
func (r *Registry) linkTo(store Store) *link {
	if store != nil && r.links[store] == nil {
		r.links[store] = startLink(r, store)
	}
	return r.links[store]
}

// Degraded reports whether a store is unavailable or slow, so that its breakers are
// running on local state.
func (r *Registry) Degraded() bool { return r.StoreErr() != nil }

// StoreErr returns why the registry is degraded, or nil if it is not.
func (r *Registry) StoreErr() error {
	var errs []error
	for _, l := range r.allLinks() {
		if l.degraded.Load() {
			errs = append(errs, *l.cause.Load())
		}
	}
	return errors.Join(errs...)
}

// closeGrace is how long Close waits for code that cannot be interrupted.
const closeGrace = 5 * time.Second

// Close writes what the stores still lack and ends the registry's goroutines.
// It does not close the stores. Breakers go on working from local state.
//
// Close returns an error if OnTransition, or a store call that ignores its
// context, is still running after 5 s.
func (r *Registry) Close() error {
	for _, b := range r.allBreakers() {
		if b.link.usable() {
			b.flushBatch() // It also waits for a write that is under way, which cancel would undo.
		}
	}
	for _, l := range r.allLinks() {
		if l.usable() {
			l.flush(r.storeTimeout)
		}
	}
	r.cancel()
	if !r.tasks.closeAndWait(closeGrace) {
		return errors.New("breaker: a store call or OnTransition is still running")
	}
	return nil
}

func (r *Registry) allLinks() []*link {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.links))
}

func (r *Registry) allBreakers() []*Breaker {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.breakers))
}

func (r *Registry) elapsed() time.Duration { return r.now().Sub(r.started) }

// backgroundTimeout is the timeout of a store call that no guarded call waits for.
func (r *Registry) backgroundTimeout() time.Duration { return backgroundFactor * r.storeTimeout }
