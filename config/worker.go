package config

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"

	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/lookups"
)

// Worker holds the settings of a program that drains the queue and serves the
// admin routes. Package worker is such a program.
type Worker struct {
	*Config

	// Addr is the address to listen on.
	Addr string
	// AdminToken and IngestToken guard the routes. They may be empty.
	AdminToken, IngestToken string
	// SegmentCurrency and the two lists of consent categories, which commas separate,
	// say how Segment's messages are read. They may be empty.
	SegmentCurrency, SegmentAnalyticsCategories, SegmentMarketingCategories string
	// DeclaredBreakers and Lookups name the breakers and the vendors that callers with the ingest token may use.
	DeclaredBreakers, Lookups []string
	// LogLevel is the lowest level to log.
	LogLevel slog.Level
	// LogFormat is "text" or "json".
	LogFormat string

	// Variables lists the settings in effect, for people to read. It leaves
	// out the defaults of a service that has no variable set.
	Variables []Variable
}

// A Variable is one setting in effect.
type Variable struct {
	// Name is the variable's name.
	Name string
	// Value is the value in its plain form, or words for a default that
	// depends on other things. It never holds a secret.
	Value string
	// Source is the variable that gave the value: Name, Name with _FILE, or
	// one of APP_CB_DEFAULT_*. It is empty for a default.
	Source string
	// Secret is true if Value is masked, in whole or in part.
	Secret bool
}

type workerVars struct {
	Addr        address `env:"ADDR" envDefault:"127.0.0.1:8480"`
	AdminToken  string  `env:"ADMIN_TOKEN" secret:"true"`
	IngestToken string  `env:"INGEST_TOKEN" secret:"true"`

	Breakers serviceNames  `env:"BREAKERS"`
	Lookups  lookupVendors `env:"LOOKUPS"`
}

type lookupVendors []string

func (v *lookupVendors) UnmarshalText(text []byte) error {
	*v = envconfig.Items(bytes.ToLower(text))
	return lookups.Check(*v)
}

func (v lookupVendors) String() string { return strings.Join(v, ",") }

type logVars struct {
	Level  logLevel  `env:"LEVEL" envDefault:"info"`
	Format logFormat `env:"FORMAT" envDefault:"text"`
}

// LoadWorker is like [Load], and also reads APP_WORKER_* and APP_LOG_*. Load
// leaves those alone, since an application may have an APP_LOG_LEVEL of its own.
//
// A worker always sends. So the mode is inline even if the variables, shared
// with web processes, say queue, and a vendor that is on needs its credentials.
func LoadWorker(vars map[string]string) (*Worker, error) { return Loader{}.LoadWorker(vars) }

// LoadWorker is [LoadWorker] with the loader's destinations.
func (own Loader) LoadWorker(vars map[string]string) (*Worker, error) {
	l := own.start(vars)
	l.alwaysSend = true
	return l.loadWorker()
}

// LoadOperator is like [LoadWorker], for a command that sends nothing. It keeps
// the mode, so it also accepts the settings of a web process that has no credentials.
func LoadOperator(vars map[string]string) (*Worker, error) { return Loader{}.LoadOperator(vars) }

// LoadOperator is [LoadOperator] with the loader's destinations.
func (own Loader) LoadOperator(vars map[string]string) (*Worker, error) {
	return own.start(vars).loadWorker()
}

func (l *loader) loadWorker() (*Worker, error) {
	l.inWorker = true
	worker := envconfig.Read[workerVars](l.Loader, "APP_WORKER_")
	segment := envconfig.Read[segmentVars](l.Loader, "APP_WORKER_SEGMENT_")
	log := envconfig.Read[logVars](l.Loader, "APP_LOG_")
	c, err := l.load()
	if err != nil {
		return nil, err
	}
	variables := make([]Variable, len(l.Variables))
	for i, v := range l.Variables {
		variables[i] = Variable(v)
	}
	return &Worker{
		Config:           c,
		Addr:             string(worker.Addr),
		AdminToken:       worker.AdminToken,
		IngestToken:      worker.IngestToken,
		DeclaredBreakers: worker.Breakers,
		Lookups:          worker.Lookups,
		LogLevel:         slog.Level(log.Level),
		LogFormat:        string(log.Format),
		Variables:        variables,

		SegmentCurrency:            string(segment.Currency),
		SegmentAnalyticsCategories: segment.AnalyticsCategories,
		SegmentMarketingCategories: segment.MarketingCategories,
	}, nil
}

type logFormat string

func (f *logFormat) UnmarshalText(text []byte) (err error) {
	*f, err = envconfig.OneOf[logFormat](string(text), "text", "json")
	return err
}

// A logLevel also takes the names of syslog, which a PHP shop's file may hold.
type logLevel slog.Level

func (l *logLevel) UnmarshalText(text []byte) error {
	switch strings.ToLower(string(text)) {
	case "debug", "trace":
		*l = logLevel(slog.LevelDebug)
	case "info", "notice":
		*l = logLevel(slog.LevelInfo)
	case "warn", "warning":
		*l = logLevel(slog.LevelWarn)
	case "error", "critical", "alert", "emergency", "fatal":
		*l = logLevel(slog.LevelError)
	default:
		return errors.New("must be debug, info, warn or error")
	}
	return nil
}

func (l logLevel) String() string { return strings.ToLower(slog.Level(l).String()) }
