package pipeline

import (
	"bytes"
	"context"
	"encoding/json"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	// handoverMagic begins a handover. It keeps one from being read as a process's note, which is JSON.
	handoverMagic = "handover 1\n"
	inheritEvery  = 2 * time.Second
)

// handover is what a process knows of a service and could not store in Redis before it
// stopped. It waits in the file for the machine's other processes. It is a stored format.
type handover struct {
	Service string `json:"service"`
	keys.Unstored
	// BacklogSeen, in Unix milliseconds, is when Redis last had an ordered backlog.
	BacklogSeen int64 `json:"backlogSeen,omitempty"`
}

// handOver stores a handover, if there is anything to say.
func (p *Pipeline) handOver(ctx context.Context) {
	queue, h := p.process.queue, handover{Service: p.Service.Name, Unstored: p.keys.Unstored()}
	if p.sequencer != nil && !queue.TopAvailable() {
		h.BacklogSeen = p.sequencer.BacklogSeen()
	}
	if !h.Empty() || h.BacklogSeen != 0 {
		note, _ := json.Marshal(h) // It cannot fail for this type.
		// If the file is unavailable too, the queue has reported that.
		_, _ = queue.AnnounceLocally(ctx, model.NewID(), append([]byte(handoverMagic), note...), p.Service.MaxAge)
	}
}

// inheritance takes over the handovers of one service. It is not safe for concurrent use.
type inheritance struct {
	pipeline *Pipeline
	taken    map[string]bool // by name
	outage   bool            // at the last update
}

func (in *inheritance) read(ctx context.Context) {
	p := in.pipeline
	notes, _ := p.process.queue.AnnounceLocally(ctx, "", nil, 0) // Without the file there are none.
	for name, note := range notes {
		var h handover
		note, ours := bytes.CutPrefix(note, []byte(handoverMagic))
		if !ours || in.taken[name] || json.Unmarshal(note, &h) != nil || h.Service != p.Service.Name {
			continue
		}
		if in.taken == nil {
			in.taken = map[string]bool{}
		}
		in.taken[name] = true
		if p.keys.Restore(h.Unstored); p.sequencer != nil {
			p.sequencer.SawBacklog(h.BacklogSeen)
		}
	}
}

// update reads the handovers that appear during an outage, and deletes those that Redis has taken.
func (in *inheritance) update(ctx context.Context) {
	queue, wasOutage := in.pipeline.process.queue, in.outage
	if in.outage = !queue.TopAvailable(); in.outage || wasOutage {
		in.read(ctx)
	}
	if in.outage || len(in.taken) == 0 || !in.pipeline.keys.Flush(ctx) {
		return
	}
	for name := range in.taken {
		if _, err := queue.AnnounceLocally(ctx, name, nil, 0); err == nil {
			delete(in.taken, name)
		}
	}
}
