// Package envconfig reads the APP_* variables of the runner, the breakers and the outbox.
// It knows no vendor: package config reads theirs with the same [Loader].
package envconfig

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// Config is the part of config.Config that concerns no vendor. The fields are documented there.
type Config struct {
	Runner   runner.Config
	Breakers breaker.Config

	RedisURL      string
	DataDir       string
	Namespace     string
	MaxQueueBytes int64

	OutboxURL       string
	OutboxTable     string
	OutboxWriteOnly bool

	StoreURL   string
	StoreURLs  map[string]string
	StoreTable string

	AlertURL string
	Logger   *slog.Logger
	Warnings []Problem
}

const (
	appPrefix     = "APP_"
	breakerPrefix = "APP_CB_"
	runnerPrefix  = "APP_DEFERRED_TASK_"
	defaultName   = "DEFAULT"
)

type runnerVars struct {
	Budget     Seconds      `env:"BUDGET_SECONDS" envDefault:"10"`
	Mode       runner.Mode  `env:"MODE" envDefault:"inline"`
	RedisURL   redisURL     `env:"REDIS_URL" secret:"true"`
	DataDir    string       `env:"DATA_DIR" envDefault:".postlude"`
	Namespace  namespace    `env:"NAMESPACE"`
	MaxQueueMB megabytes    `env:"MAX_QUEUE_MB" envDefault:"2048"`
	History    SecondsOrOff `env:"HISTORY_SECONDS" envDefault:"604800"`
}

type outboxVars struct {
	URL   outboxURL   `env:"URL" secret:"true"`
	Table outboxTable `env:"TABLE" unset:"postlude_outbox"`
	Relay Toggle      `env:"RELAY" envDefault:"true"`
}

type alertVars struct {
	URL hookURL `env:"URL" secret:"true"`
}

type registryVars struct {
	Enabled      Toggle    `env:"ENABLED" envDefault:"true"`
	StoreURL     storeURL  `env:"STORE_URL" secret:"true" unset:"the queue's Redis, else the data directory"`
	StoreTable   tableName `env:"STORE_TABLE" envDefault:"circuit_breaker_states"`
	StoreTimeout Seconds   `env:"STORE_TIMEOUT_SECONDS" envDefault:"0.25"`
}

// Load reads the settings, once. If any is wrong, it returns an [*Error] that lists them all.
// readVendors, which may be nil, reads further variables before the rest are taken
// for those of the user's own services, or for typos.
func (l *Loader) Load(readVendors func(*Config)) (*Config, error) {
	run := Read[runnerVars](l, runnerPrefix)
	registry := Read[registryVars](l, breakerPrefix)
	outbox := Read[outboxVars](l, "APP_OUTBOX_")
	s := &services{defaults: readBreaker(l, defaultName), named: map[string]service{}}
	l.services = s
	c := &Config{
		Runner:   runner.Config{Budget: time.Duration(run.Budget), Mode: run.Mode, History: run.History.OrDefault(7 * 24 * time.Hour), Settings: s.runnerSettings},
		Breakers: breaker.Config{Disabled: registry.Enabled == Off, StoreTimeout: time.Duration(registry.StoreTimeout)},

		RedisURL:        string(run.RedisURL),
		OutboxURL:       string(outbox.URL),
		OutboxTable:     string(outbox.Table),
		OutboxWriteOnly: outbox.Relay == Off,
		DataDir:         run.DataDir,
		Namespace:       string(run.Namespace),
		MaxQueueBytes:   int64(run.MaxQueueMB) << 20,
		StoreURL:        string(cmp.Or(s.defaults.StoreURL, registry.StoreURL)),
		StoreTable:      string(registry.StoreTable),
	}
	if readVendors != nil {
		readVendors(c)
	}
	// A service named alert has APP_ALERT_URL as its own, even if only the worker beside this program has that service.
	if !l.HasService("alert") && !slices.Contains(Items([]byte(strings.ToLower(l.Vars["APP_HTTP_SERVICES"]))), "alert") {
		c.AlertURL = string(Read[alertVars](l, "APP_ALERT_").URL)
	}
	fixed, vendors := slices.Clone(l.settings), slices.Collect(maps.Keys(s.named))
	s.loadOwn(l)
	c.StoreURLs = s.storeURLs()
	l.warnOfTypos(fixed, vendors)
	if l.problems != nil {
		return nil, &Error{Problems: l.problems, Warnings: l.warnings}
	}
	c.Warnings, c.Breakers.Settings = l.warnings, l.breakerSettings(c, vendors)
	return c, nil
}
