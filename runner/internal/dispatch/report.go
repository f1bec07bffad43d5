package dispatch

import (
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/blame"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pace"
)

// Call is a batch that the breaker has allowed. Call Begin and then Done, once each.
type Call struct {
	Batch []*model.Task

	dispatcher *Dispatcher
	permit     breaker.Permit
	partition  *partitionCall // nil unless the service has partitions
	keys       []string       // that it keeps busy
	paced      pace.Call
	clean      bool // see [blame.Call]
}

// endpoint returns the one that the call goes to.
func (c *Call) endpoint() *endpoint {
	if c.partition != nil {
		return &c.partition.endpoint
	}
	return &c.dispatcher.whole
}

// Begin says that the service is about to be called. The time before does not make the call count as slow.
func (c *Call) Begin() {
	if c.permit = c.permit.Restart(); c.partition != nil {
		c.partition.permit = c.partition.permit.Restart()
	}
	if blame.FailedBefore(c.Batch) {
		status := c.endpoint().breaker.Status()
		c.clean = status.State == breaker.Closed && status.Failures == 0
	}
}

// Done decides whose fault a failure is, and tells the pace and the breaker what concerns
// them. It sets the result's Fault, FailedProbe and Opened.
func (c *Call) Done(r *model.Result) {
	if c.partition != nil {
		c.doneInPartition(r)
		return
	}
	d, probe := c.dispatcher, c.permit.Probe()
	d.mu.Lock()
	d.whole.judge.Blame(r, blame.Call{Probe: probe, Clean: c.clean})
	if !probe && d.pace.End(c.paced, forPace(r), time.Now()) {
		r.Fault = model.PaceFault
	}
	d.mu.Unlock()

	if c.permit.Done(forBreaker(r)) == breaker.Failure {
		blame.Counted(r)
		r.FailedProbe, r.Opened = probe, d.cfg.Breaker.Status().OpenedAt
	}
}

// doneInPartition tells the service's breaker and pace of a success only: a failure concerns the partition alone.
func (c *Call) doneInPartition(r *model.Result) {
	d, p := c.dispatcher, c.partition
	answer, forService := forPace(r), model.ErrNoCall // There is no fault yet, so a failure is silent.
	if r.Succeeded {
		forService = nil
	}
	d.mu.Lock()
	if p.judge.Blame(r, blame.Call{Probe: p.permit.Probe(), Clean: c.clean}); !c.permit.Probe() {
		d.pace.End(c.paced, answer, time.Now())
	}
	d.mu.Unlock()

	c.permit.Restart().Done(forService) // Nor is a slow success the service's.
	outcome := p.permit.Done(forBreaker(r))
	if outcome == breaker.Failure {
		blame.Counted(r)
		r.FailedProbe = p.permit.Probe()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.partitions.answered(p.partition, r, outcome, time.Now())
}

func forPace(r *model.Result) pace.Answer {
	switch {
	case r.Succeeded:
		return pace.Answer{Kind: pace.Success}
	case len(r.Tasks) == 0:
		return pace.Answer{Kind: pace.NoCall}
	case r.Fault != model.ServiceFault:
		return pace.Answer{Kind: pace.Silent}
	case r.Verdict() == model.Throttled:
		return pace.Answer{Kind: pace.Throttle, RetryAfter: model.PauseOf(r.Overall)}
	case r.TimedOut:
		return pace.Answer{Kind: pace.Timeout}
	}
	return pace.Answer{Kind: pace.Failure}
}

func forBreaker(r *model.Result) error {
	switch r.Fault {
	case model.TaskFault, model.PaceFault, model.OtherBreaker:
		return breaker.Mark(r.Overall, breaker.Neutral)
	default:
		return r.Overall
	}
}

// Limits returns the pace's present limits, and whether tasks wait for a call.
func (d *Dispatcher) Limits() (_ model.Pace, waiting bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return model.Pace{Concurrency: d.pace.Limit(), Rate: d.pace.Rate(time.Now())}, d.fresh.Len()+d.backlog.Len() > 0
}
