package order

import (
	"context"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// view is what the tiers held of the service at one time.
type view struct {
	states []tiers.State // best first
	at     time.Time     // just before they were read
	// hidden says that the top tier is unavailable, and had tasks when it last answered.
	hidden bool
}

func (s *Sequencer) survey(ctx context.Context) view {
	v := view{at: time.Now(), states: s.cfg.Queue.Survey(ctx, s.cfg.Service.Name)}
	switch top := v.states[0]; {
	case top.Err != nil:
		v.hidden = v.at.Sub(time.UnixMilli(s.backlogSeen.Load())) < maxOutageWait
	case top.Heads.Oldest(v.at).IsZero():
		s.backlogSeen.Store(0)
	default:
		s.backlogSeen.Store(v.at.UnixMilli())
	}
	return v
}

func (v view) empty() bool {
	return !v.hidden && !slices.ContainsFunc(v.states, func(s tiers.State) bool { return !s.Heads.Oldest(v.at).IsZero() })
}

// readable returns the logs to merge, best first. A lower tier's log is read only
// while its entries cannot be promoted.
func (v view) readable() (logs []tiers.Log) {
	for _, s := range v.states {
		if !v.hidden && !s.Heads.Log.IsZero() {
			logs = append(logs, s.Log)
		}
		if s.Err == nil && !s.Full {
			break
		}
	}
	return logs
}

// horizon returns the time before which every task is in the given logs.
func (s *Sequencer) horizon(v view, logs []tiers.Log) time.Time {
	var outside time.Time
	for _, state := range v.states {
		if slices.Contains(logs, state.Log) {
			state.Heads.Log = time.Time{}
		}
		outside = syncx.Earliest(outside, state.Heads.Oldest(v.at))
	}
	if s.adopted.Swap(false) || !outside.Equal(s.stalledAt) {
		s.stalledAt, s.stalledSince = outside, v.at
	}
	if v.at.Sub(s.stalledSince) > maxStall {
		outside = time.Time{}
	}
	return syncx.Earliest(outside, v.at.Add(-mergeDelay))
}
