package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"
)

// A metric names a figure and its unit.
type metric string

// A cell is the key of one side's samples of one metric.
type cell struct {
	side   string
	metric metric
}

// results are the samples of one row.
type results struct {
	sides   []string
	metrics []metric
	samples map[cell][]float64
}

func (r *results) add(side string, m metric, value float64) {
	if !slices.Contains(r.sides, side) {
		r.sides = append(r.sides, side)
	}
	if !slices.Contains(r.metrics, m) {
		r.metrics = append(r.metrics, m)
	}
	r.samples[cell{side, m}] = append(r.samples[cell{side, m}], value)
}

// median is NaN for a side that did not run.
func (r *results) median(side string, m metric) float64 {
	return quantile(r.samples[cell{side, m}], 0.5)
}

func (r *results) print(out io.Writer) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	for _, m := range r.metrics {
		fmt.Fprintf(w, "%s\t\t\t\n", m)
		first := r.median(r.sides[0], m)
		for i, side := range r.sides {
			samples := r.samples[cell{side, m}]
			if samples == nil {
				continue
			}
			median, ratio := r.median(side, m), ""
			if i > 0 && first >= 0.005 {
				ratio = figure(median/first) + "×"
			}
			fmt.Fprintf(w, "  %s\t%s\t%s to %s\t%s\n", side, figure(median), figure(slices.Min(samples)), figure(slices.Max(samples)), ratio)
		}
	}
}

// A target is a range that a value made from a row's medians must lie in.
type target struct {
	claim    string
	value    func(*results) float64
	from, to float64
}

// times demands that one side's figure is at least factor times another's.
func times(claim string, m metric, larger, smaller string, factor float64) target {
	return target{claim, func(r *results) float64 { return r.median(larger, m) / r.median(smaller, m) }, factor, math.Inf(1)}
}

// atMost demands that a side's figure stays within a limit.
func atMost(claim string, m metric, side string, limit float64) target {
	return target{claim, func(r *results) float64 { return r.median(side, m) }, 0, limit}
}

// servesAtLeast demands that a side delivers so many tasks a second.
func servesAtLeast(claim, side string, floor float64) target {
	return target{claim, func(r *results) float64 { return r.median(side, servedASecond) }, floor, math.Inf(1)}
}

// judge prints the targets whose sides ran, and returns how many were missed.
func (r *results) judge(out io.Writer, targets []target) (missed int) {
	for _, t := range targets {
		switch value := t.value(r); {
		case math.IsNaN(value):
		case t.from <= value && value <= t.to:
			fmt.Fprintf(out, "holds: %s (%s)\n", t.claim, figure(value))
		default:
			fmt.Fprintf(out, "MISSED: %s (%s)\n", t.claim, figure(value))
			missed++
		}
	}
	return missed
}

// quantile returns the sample that the share q of all samples does not exceed.
func quantile(samples []float64, q float64) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	return slices.Sorted(slices.Values(samples))[int(math.Ceil(q*float64(len(samples))))-1]
}

// figure formats a number without decimals that are only noise.
func figure(value float64) string {
	decimals := 2
	switch size := math.Abs(value); {
	case size >= 100:
		decimals = 0
	case size >= 10:
		decimals = 1
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}

// per returns a duration in the given unit, for each of n.
func per(d, unit time.Duration, n int) float64 { return float64(d) / float64(unit) / float64(n) }
