// Package config turns APP_* variables into the validated settings of every
// other package. docs/settings.md lists the variables.
//
// Most programs never import it, since postlude.Open calls it. To set a hook or a logger, call [Load],
// change the [Config] and pass it to postlude.New. [LoadWorker], [LoadOperator], [Worker], [Variable]
// and [Config.Reload] are for Postlude's own packages.
//
// Every variable is optional, and an empty one counts as unset. Values are read
// as people type them (yes, Drop, 30s, 2,5, 50%); one with two readings is an
// error. The package reads no file but those that a secret's NAME_FILE
// variable names.
package config

import (
	"log/slog"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/runner"
)

// Config is what postlude.New builds an app from. Change it freely between
// [Load] and New, to set hooks for one. The zero value is valid too: no vendor,
// no server and no file. It holds secrets, so do not log it.
type Config struct {
	// Runner configures the runner. New fills in Breakers, and where they are
	// nil, Logger, Queue and Spill. A queue that is set here is not closed.
	Runner runner.Config

	// Breakers configures the registry. New fills in Logger and Store where
	// they are nil.
	Breakers breaker.Config

	// Policy says how events are read from requests, for every vendor.
	Policy event.Policy

	// The vendors' settings. Those of a vendor that is off are zero.
	Meta         meta.Config
	Matomo       matomo.Config
	Manago       manago.Config
	ProjectAgora projectagora.Config
	Advisable    advisable.Config

	// Destinations are the other vendors and the HTTP services, each with its settings.
	Destinations []destination.Factory

	// RedisURL names the Redis that holds the queue. If it is empty, the queue
	// is a file in DataDir.
	RedisURL string

	// OutboxURL names the shop's database, whose outbox table the app then relays. It may be empty.
	OutboxURL string
	// OutboxTable is that table. Empty selects postlude_outbox.
	OutboxTable string
	// OutboxWriteOnly leaves the table to other processes. The app then never opens the database.
	OutboxWriteOnly bool

	// AlertURL is a webhook, such as Slack's, to which the fleet posts its problems. It may be empty.
	AlertURL string

	// DataDir is the directory of the SQLite files, made if it is missing.
	// Empty means no files: what no server takes stays in memory. Queue mode
	// needs RedisURL or DataDir.
	DataDir string

	// Namespace keeps the keys and rows of shops that share a store apart.
	Namespace string

	// MaxQueueBytes bounds each service's queue. Zero selects the queue's default.
	MaxQueueBytes int64

	// StoreURL names the store of the breakers. If it is empty, that is the
	// Redis at RedisURL, else a file in DataDir, else memory.
	StoreURL string

	// StoreURLs names the stores of single breakers. A key is a breaker's name
	// as it stands in a variable: PAYMENT_API for payment-api.
	StoreURLs map[string]string

	// StoreTable is the table of a SQL store. Empty selects the store's default.
	StoreTable string

	// Events lists, by service name, the types of event that a vendor gets. One that is
	// not listed gets its usual types.
	Events map[string][]event.Type

	// Logger takes the logs of all parts. The default is [slog.Default].
	Logger *slog.Logger

	// Quiet leaves out the line that New logs at the start, for a short command.
	Quiet bool

	// Warnings are likely mistakes that do not stop the start, such as a
	// misspelt name. New logs them.
	Warnings []Problem

	origin *origin // nil unless it was loaded
}

// StoreURLOf returns the named breaker's entry in StoreURLs, or "".
func (c *Config) StoreURLOf(name string) string { return c.StoreURLs[envname.Capitals(name)] }

type trackVars struct {
	TrustedProxies networks               `env:"TRUSTED_PROXIES"`
	RequireConsent envconfig.Toggle       `env:"REQUIRE_CONSENT" envDefault:"false"`
	DefaultCountry country                `env:"DEFAULT_COUNTRY"`
	Dedupe         envconfig.SecondsOrOff `env:"DEDUPE_SECONDS" envDefault:"172800"`
}

// Load reads the settings from vars, which may be a whole environment. If any
// is wrong, it returns an [*Error] that lists them all.
func Load(vars map[string]string) (*Config, error) {
	return Loader{}.Load(vars)
}

// Loader is for a program that has destinations of its own. Its methods are
// the package's functions of the same names.
type Loader struct {
	Destinations []destination.Factory
}

// Load is [Load] with the loader's destinations.
func (own Loader) Load(vars map[string]string) (*Config, error) { return own.start(vars).load() }

// A loader reads the variables of the vendors and the worker, beside those that every app has.
type loader struct {
	*envconfig.Loader

	destinations []destination.Factory // the program's own
	alwaysSend   bool                  // overrides queue mode
	inWorker     bool
}

func (own Loader) start(vars map[string]string) *loader {
	return &loader{Loader: envconfig.NewLoader(vars), destinations: own.Destinations}
}

func (l *loader) load() (*Config, error) {
	c := new(Config)
	l.Logger = func() *slog.Logger { return c.Logger } // The caller sets it later.
	base, err := l.Load(func(base *envconfig.Config) {
		if l.alwaysSend {
			base.Runner.Mode = runner.ModeInline
		}
		c.Runner.Mode = base.Runner.Mode // Only a process that sends needs credentials.
		track := envconfig.Read[trackVars](l.Loader, "APP_TRACK_")
		c.Policy = event.Policy{
			TrustedProxies: track.TrustedProxies,
			RequireConsent: track.RequireConsent == envconfig.On,
			DefaultCountry: string(track.DefaultCountry),
			Dedupe:         track.Dedupe.OrDefault(48 * time.Hour),
		}
		c.loadVendors(l)
		c.loadDestinations(l)
	})
	if err != nil {
		return nil, exported(err)
	}
	envconfig.To(base, c)
	c.Runner.Settings = func(name string) (runner.Settings, error) {
		settings, err := base.Runner.Settings(name)
		return settings, exported(err)
	}
	c.Warnings, c.origin = convert[Problem](base.Warnings), l.origin()
	return c, nil
}
