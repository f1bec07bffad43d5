package admin

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

// These describe the process that is scraped.
var (
	storeDegraded = newDesc("store_degraded", "1 while this process works round the store of the queue or of the breakers.", "store")
	statusStale   = newDesc("status_stale", "1 while this process cannot read the queue, and so exports no figures of the fleet.")
)

// These describe the fleet, so every process exports the same.
var (
	tasksAccepted = newDesc("tasks_accepted_total", "Tasks accepted.", "service")
	tasksEnded    = newDesc("tasks_total", "Tasks that were delivered, became dead letters or were dropped.", "service", "outcome")
	taskReasons   = newDesc("task_reasons_total", "Tasks that were dead, dropped, skipped or noted, by reason.", "service", "kind", "reason")
	taskFailures  = newDesc("task_failures_total", "Tasks in failed calls, counted at each attempt.", "service")
	tasksInFlight = newDesc("tasks_in_flight", "Tasks that are accepted, but neither queued nor ended.", "service")
	deadLetters   = newDesc("dead_letters", "Dead letters in the store.", "service")
	backlogTasks  = newDesc("backlog_tasks", "Tasks in the queue.", "service")
	scheduled     = newDesc("scheduled_tasks", "Tasks whose time has not come.", "service")
	partitions    = newDesc("open_partitions", "Partitions whose breaker is open, in the process that has the most.", "service")
	problems      = newDesc("problem", "1 for each problem that is present. Its action is act or wait.", "code", "service", "action")
	backlogBytes  = newDesc("backlog_bytes", "Size of the tasks in the queue.", "service")
	backlogAge    = newDesc("backlog_age_seconds", "Age of the oldest task in the queue.", "service")
	callDuration  = newDesc("call_duration_seconds", "Duration of calls.", "service")
	batchSize     = newDesc("batch_size", "Tasks in a call.", "service")
	budgetUsed    = newDesc("budget_used_ratio", "Share of the budget that had gone when a call with fresh tasks ended.", "service")

	breakerState    = newDesc("breaker_state", "1 for the state that the breaker is in.", "service", "state")
	breakerForced   = newDesc("breaker_forced", "1 while an operator holds the breaker in its state.", "service")
	breakerFailures = newDesc("breaker_failures", "Failures in the breaker's streak or window.", "service")
)

func newDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("postlude_"+name, help, labels, nil)
}

// serveMetrics builds a registry for each scrape, because a collector gets no
// context with which to read the store.
func (h *Handler) serveMetrics(w http.ResponseWriter, r *http.Request) {
	status, err := h.status(r.Context())
	if err != nil {
		writeResult(w, status, err)
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(statusCollector(status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP(w, r)
}

type statusCollector operate.Status

func (statusCollector) Describe(chan<- *prometheus.Desc) {}

func (c statusCollector) Collect(ch chan<- prometheus.Metric) {
	out, seen := sink(ch), map[[2]string]bool{}
	out.flag(storeDegraded, c.Store.QueueDegraded, "queue")
	out.flag(storeDegraded, c.Store.BreakersDegraded, "breakers")
	out.flag(statusStale, c.Store.QueueStale)
	for _, p := range c.Problems {
		out.problem(p, seen)
	}
	if c.Store.QueueStale {
		// One process's counts would read as a reset, and the fleet's return as a surge.
		return
	}
	for name, service := range c.Services {
		if service.Breaker != nil && !c.Store.Stale {
			out.breaker(name, service.Breaker)
		}
		if service.Ledger != nil {
			out.ledger(name, service.Ledger)
			out.gauge(backlogAge, service.Backlog.Age(c.Time).Seconds(), name)
		}
	}
}

type sink chan<- prometheus.Metric

// problem exports one series for a code and service, which two stores can both report.
func (s sink) problem(p problem.Problem, seen map[[2]string]bool) {
	action := "wait"
	if p.NeedsAction {
		action = "act"
	}
	if key := [2]string{p.Code, p.Service}; !seen[key] {
		seen[key] = true
		s.gauge(problems, 1, p.Code, p.Service, action)
	}
}

func (s sink) breaker(name string, b *breaker.Status) {
	for _, state := range []breaker.State{breaker.Closed, breaker.Open, breaker.HalfOpen} {
		s.flag(breakerState, b.State == state, name, string(state))
	}
	s.flag(breakerForced, b.Forced, name)
	s.gauge(breakerFailures, float64(b.Failures), name)
}

func (s sink) ledger(name string, l *operate.Ledger) {
	byReason := func(kind string, reasons map[string]int64) (total int64) {
		for reason, n := range reasons {
			s.counter(taskReasons, n, name, kind, reason)
			total += n
		}
		return total
	}
	// The outcomes start at zero, so that increase() sees the first of each.
	s.counter(tasksEnded, l.Tasks.Delivered, name, "delivered")
	s.counter(tasksEnded, byReason("dead", l.Reasons.Dead), name, "dead")
	s.counter(tasksEnded, byReason("dropped", l.Reasons.Dropped), name, "dropped")
	byReason("skipped", l.Reasons.Skipped)
	byReason("noted", l.Reasons.Noted)
	s.counter(tasksAccepted, l.Tasks.Accepted, name)
	s.counter(taskFailures, l.Failed, name)
	s.gauge(tasksInFlight, float64(l.Tasks.InFlight), name)
	s.gauge(deadLetters, float64(l.Tasks.Dead), name)
	s.gauge(backlogTasks, float64(l.Tasks.Queued), name)
	s.gauge(scheduled, float64(l.Scheduled), name)
	s.gauge(partitions, float64(l.OpenPartitions), name)
	s.gauge(backlogBytes, float64(l.Backlog.Bytes), name)
	s.histogram(callDuration, l.CallSeconds, name)
	s.histogram(batchSize, l.BatchSize, name)
	s.histogram(budgetUsed, l.BudgetUsed, name)
}

func (s sink) counter(desc *prometheus.Desc, n int64, labels ...string) {
	s.send(prometheus.NewConstMetric(desc, prometheus.CounterValue, float64(n), labels...))
}

func (s sink) gauge(desc *prometheus.Desc, v float64, labels ...string) {
	s.send(prometheus.NewConstMetric(desc, prometheus.GaugeValue, v, labels...))
}

func (s sink) flag(desc *prometheus.Desc, on bool, labels ...string) {
	v := 0.0
	if on {
		v = 1
	}
	s.gauge(desc, v, labels...)
}

func (s sink) histogram(desc *prometheus.Desc, h runner.Histogram, labels ...string) {
	buckets := make(map[float64]uint64, len(h.Buckets))
	for _, b := range h.Buckets {
		buckets[b.UpTo] = b.Count
	}
	s.send(prometheus.NewConstHistogram(desc, h.Count, h.Sum, buckets, labels...))
}

// send leaves out a series whose label is not UTF-8, rather than fail the scrape.
func (s sink) send(m prometheus.Metric, err error) {
	if err == nil {
		s <- m
	}
}
