package worker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"text/tabwriter"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/runner"
)

type checkCmd struct {
	All       bool `help:"Also list the settings that have their defaults."`
	JSON      bool `help:"Print one JSON object, with all settings, for scripts."`
	Strict    bool `help:"Exit with 1 on a warning too."`
	Connect   bool `help:"Also try the stores and the vendors' credentials."`
	TestAlert bool `help:"Post a test message to APP_ALERT_URL."`
}

func (*checkCmd) Help() string {
	return `Lists each variable that is set, with its value and origin, secrets masked, and names likely typos. The exit status is 1 if a setting is wrong; warnings leave it 0.

It contacts no server and writes no file, unless you add --test-alert or --connect. The latter tries each store, and the credentials of each vendor that has a call which records nothing. It lists the others as not tried.

Examples:

  worker check
  worker check --env-file production.env --all | grep META
  worker check --strict --connect
  worker check --json`
}

// A checkReport is the output of check. No list is null.
type checkReport struct {
	OK       bool           `json:"ok"`
	Errors   []checkProblem `json:"errors"`
	Warnings []checkProblem `json:"warnings"`
	Settings []checkSetting `json:"settings"`
	// Connections is set by --connect and --test-alert.
	Connections []connection `json:"connections,omitempty"`

	// set are those of Settings that have a variable of their own.
	set []checkSetting
}

type checkProblem struct {
	Variable string `json:"variable,omitempty"`
	Message  string `json:"message"`
}

type checkSetting struct {
	Name   string `json:"name"`
	Value  string `json:"value"`
	Origin string `json:"origin"`
}

func (c *checkCmd) Run(ctx context.Context, env *environment) error {
	report := check(ctx, env)
	if report.OK && (c.Connect || c.TestAlert) {
		report.try(ctx, env, c)
	}
	report.OK = report.OK && (!c.Strict || len(report.Warnings) == 0)
	write := report.writeText
	if c.JSON {
		write = report.writeJSON
	} else if !c.All {
		report.Settings = report.set
	}
	if err := write(env); err != nil {
		return err
	}
	if !report.OK {
		return exitFailure
	}
	return nil
}

func check(ctx context.Context, env *environment) *checkReport {
	report := &checkReport{Errors: []checkProblem{}, Warnings: []checkProblem{}, Settings: []checkSetting{}}
	s, err := env.settings(env.loader().LoadOperator)
	if err == nil {
		report.describe(s)
		_, asWorker := s.source.load(env.loader().LoadWorker)
		if invalid, ok := errors.AsType[*config.Error](asWorker); ok {
			// These settings are valid for a web process, but not for a worker.
			report.Warnings = appendProblems(report.Warnings, invalid.Problems)
		} else {
			err = startInMemory(ctx, env, s)
		}
	}
	if invalid, ok := errors.AsType[*config.Error](err); ok {
		report.Errors = appendProblems(report.Errors, invalid.Problems)
		report.Warnings = appendProblems(report.Warnings, invalid.Warnings)
	} else if err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			report.Errors = append(report.Errors, checkProblem{Message: line})
		}
	}
	report.OK = err == nil
	return report
}

// startInMemory starts an app in memory, for the checks that only its parts can make.
func startInMemory(ctx context.Context, env *environment, s *settings) error {
	cfg := *s.Config
	cfg.RedisURL, cfg.DataDir, cfg.StoreURL, cfg.StoreURLs = "", "", "", nil
	cfg.Runner.Mode = runner.ModeInline // queue mode would need a store
	cfg.Logger = slog.New(slog.DiscardHandler)
	app, err := env.newApp(ctx, &cfg)
	if err != nil {
		return err
	}
	_, err = s.routes(app, nil)
	return errors.Join(err, app.Shutdown(ctx))
}

func (r *checkReport) describe(s *settings) {
	r.Warnings = appendProblems(r.Warnings, s.Warnings)
	for _, v := range s.Variables {
		origin := "default"
		if v.Source != "" {
			origin = s.source.origin(v.Source)
			if v.Source != v.Name {
				origin += ", from " + v.Source
			}
		}
		setting := checkSetting{v.Name, v.Value, origin}
		if r.Settings = append(r.Settings, setting); strings.HasPrefix(v.Source, v.Name) {
			r.set = append(r.set, setting)
		}
	}
}

func appendProblems(to []checkProblem, problems []config.Problem) []checkProblem {
	for _, p := range problems {
		to = append(to, checkProblem(p))
	}
	return to
}

func (r *checkReport) writeJSON(env *environment) error {
	encoder := json.NewEncoder(env.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

// writeText puts the table on Stdout and what needs attention on Stderr, where
// a grep of the table does not hide it.
func (r *checkReport) writeText(env *environment) error {
	table := tabwriter.NewWriter(env.Stdout, 0, 0, 2, ' ', 0)
	if len(r.Settings) > 0 {
		fmt.Fprintln(table, "VARIABLE\tVALUE\tORIGIN")
	}
	for _, s := range r.Settings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", s.Name, cmp.Or(s.Value, "-"), s.Origin)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	for _, c := range r.Connections {
		fmt.Fprintln(env.Stderr, printable(c.String()))
	}
	for _, p := range r.Warnings {
		fmt.Fprintln(env.Stderr, "warning:", p)
	}
	for _, p := range r.Errors {
		fmt.Fprintln(env.Stderr, "error:", p)
	}
	if r.OK {
		fmt.Fprintln(env.Stderr, "The settings are valid.")
	}
	return nil
}

func (p checkProblem) String() string { return strings.TrimSpace(config.Problem(p).String()) }
