// Package worker is Postlude's worker as a library. [Main] drains the queue,
// takes events over HTTP, serves the dashboard, and has the operator's commands.
// Call it from a program of your own to send your own services too:
//
//	func main() {
//		worker.Main(worker.Options{Setup: func(app *postlude.App) error {
//			_, err := runner.Register(app.Runner, crmService)
//			return err
//		}})
//	}
//
// A PostgreSQL or MySQL store needs its database/sql driver imported.
// docs/worker.md describes the commands.
package worker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/alecthomas/kong"
	"github.com/caarlos0/env/v11"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/version"
)

// Options adapt the worker. The zero value gives the stock one.
type Options struct {
	// Setup registers your own services. A command calls it once, after it has
	// built the app and before it uses it; an error ends the command with exit
	// status 1. Commands that send nothing call it too, such as check and
	// status, so it should only register. The sandbox and a dry run do not.
	Setup func(app *postlude.App) error

	// Destinations are your own, beside the vendors that every worker has.
	Destinations []destination.Factory

	// Version is what --version and the dashboard show. The default is the
	// version of the main module. The commit is added where the build knows it.
	Version string
}

type commandLine struct {
	EnvFile string           `placeholder:"FILE" help:"Read variables from FILE, not from .env. The real environment wins."`
	Version kong.VersionFlag `help:"Print the version."`

	Run     runCmd     `cmd:"" default:"1" help:"Drain the queue and serve the routes until SIGTERM (the default)."`
	Status  statusCmd  `cmd:"" help:"Show the breakers and the ledger of the whole fleet."`
	Breaker breakerCmd `cmd:"" help:"Reset, force or release a breaker."`
	Dead    deadCmd    `cmd:"" help:"List, retry or purge dead letters."`
	Queue   queueCmd   `cmd:"" help:"Purge a service's queue."`
	Find    findCmd    `cmd:"" help:"Say what became of an order, event or task."`
	Forget  forgetCmd  `cmd:"" help:"Delete a shopper's waiting tasks and dead letters."`
	Send    sendCmd    `cmd:"" help:"Deliver a file of events."`
	Check   checkCmd   `cmd:"" help:"Validate the settings and print those in effect."`
	Outbox  outboxCmd  `cmd:"" help:"Print the schema of the outbox table."`
	PHP     phpCmd     `cmd:"" name:"php" help:"Print the PHP client."`
	Sandbox sandboxCmd `cmd:"" help:"Serve fake vendors, for trying things out."`
}

const description = `Postlude's worker sends a shop's queued tracking events to its vendors, each behind a circuit breaker.

Settings are APP_* variables, from the environment and from .env in the working directory.

Examples:

  worker
  worker check --env-file production.env
  worker sandbox > sandbox.env`

// Exit statuses other than 0.
//
//nolint:errname // They are returned as errors, but are statuses.
const (
	exitFailure exitStatus = 1
	exitUsage   exitStatus = 2
)

// An exitStatus ends the program with no further message.
type exitStatus int //nolint:errname // It is returned as an error, but is a status.

func (s exitStatus) Error() string { return "exit status " + strconv.Itoa(int(s)) }

// Main runs the command that the program's arguments name, and exits. SIGTERM
// and Ctrl-C stop it gracefully.
func Main(options Options) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(execute(ctx, os.Args[1:], &environment{
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		vars: env.ToMap(os.Environ()), options: options,
	}))
}

// execute runs a command line and returns the exit status.
func execute(ctx context.Context, args []string, env *environment) int {
	var line commandLine
	answered := false // by --help or --version
	parser := kong.Must(&line,
		kong.Name("worker"), kong.Description(description), kong.Vars{"version": "worker " + env.options.version()},
		kong.Writers(env.Stdout, env.Stderr), kong.Exit(func(int) { answered = true }),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 100}),
		kong.BindTo(ctx, (*context.Context)(nil)), kong.Bind(env))
	command, err := parser.Parse(args)
	if answered {
		return 0
	}
	if err != nil {
		fmt.Fprintf(env.Stderr, "worker: %v\nRun \"worker --help\" for usage.\n", err)
		return int(exitUsage)
	}
	env.file = line.EnvFile
	err = command.Run()
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	fmt.Fprintf(env.Stderr, "worker: %v\n", err)
	return int(exitFailure)
}

func (o Options) version() string { return version.With(o.Version) }
