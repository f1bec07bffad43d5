// Command bench measures Postlude beside what a Go team would assemble by hand.
// It starts a scratch Redis and a sink on loopback, gives each side the same
// work in turn, and prints medians, ranges, ratios and whether the targets hold.
//
// It needs Linux, redis-server and PostgreSQL, and must run in its own folder:
//
//	go run .
//	go run . -rows queue,inline
//	go run . -rows far,limited,retry-after,small,flaky,outage -sides Postlude
//	go run . -rows inline -sides Postlude -cpuprofile cpu.prof
//
// It exits with 1 if a target is missed, or if a task is lost or repeated.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
)

var rows = []row{
	farRow, limitedRow, retryAfterRow, smallRow, flakyRow, outageRow,
	breakerRow, handlerRow, durableRow, middlewareRow, queueRow, inlineRow, orderRow, historyRow,
	outboxRow, pagesRow, delayRow, ingestRow, idleRow, redisRow, diskRow, drainRow, sendRow, phpRow, startRow,
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	if role := os.Getenv(roleVariable); role != "" {
		return servePages(ctx, role)
	}
	var names []string
	for _, r := range rows {
		names = append(names, r.name)
	}
	var l lab
	picked := flag.String("rows", strings.Join(names, ","), "the rows to run")
	profile := flag.String("cpuprofile", "", "write this process's CPU profile to `file`")
	flag.StringVar(&l.sides, "sides", "", "run only the sides whose name contains `text`")
	flag.IntVar(&l.rounds, "rounds", 0, "trials of each side (default: up to 15, by row)")
	flag.Float64Var(&l.scale, "scale", 1, "multiply the work of each trial")
	flag.Parse()
	if flag.NArg() > 0 || l.rounds < 0 || !(l.scale > 0) {
		return errors.New("there are no arguments, and -rounds and -scale must be positive")
	}
	var todo []row
	for name := range strings.SplitSeq(*picked, ",") {
		i := slices.Index(names, strings.TrimSpace(name))
		if i < 0 {
			return fmt.Errorf("there is no row %q; there are %s", name, strings.Join(names, ", "))
		}
		todo = append(todo, rows[i])
	}

	var err error
	if l.dir, err = os.MkdirTemp("", "postlude-bench-"); err != nil {
		return err
	}
	defer os.RemoveAll(l.dir)
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	return l.report(ctx, todo)
}

func (l *lab) report(ctx context.Context, todo []row) error {
	fmt.Printf("%s on %d cores. Each figure is a median, with its range and its ratio to the first side.\n", runtime.Version(), runtime.NumCPU())
	waited, err := l.measureAtOnce(ctx, slices.DeleteFunc(slices.Clone(todo), func(r row) bool { return !r.waits }))
	if err != nil {
		return err
	}
	missed := 0
	for _, r := range todo {
		fmt.Printf("\n== %s: %s\n", r.name, r.title)
		res := waited[r.name]
		if !r.waits {
			if res, err = l.measure(ctx, r); err != nil {
				return err
			}
		}
		res.print(os.Stdout)
		missed += res.judge(os.Stdout, r.targets)
	}
	if missed > 0 {
		return fmt.Errorf("targets missed: %d", missed)
	}
	return nil
}
