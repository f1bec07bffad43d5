package ingest

import (
	"slices"

	"github.com/postlude-dev/postlude/internal/reqctx"
)

// Offers remembers which of a batch's tasks each line made, so that those that a full
// queue refuses can be handed back. The zero value is empty.
type Offers struct {
	lines []offer
	tasks int
}

type offer struct {
	line Deferred // without its Record, which can be ten times the size
	// target is what the line's task replaces, or its cancellation ends.
	target target
	// tasks has, for each of the line's tasks in the batch, its number among those for its service.
	tasks []int
}

type target struct{ service, key string }

// Add follows the deferring of a line. It removes from the batch what was stored by an earlier post.
func (o *Offers) Add(batch *reqctx.Batch, line *Deferred) {
	added := offer{line: Deferred{Kind: line.Kind, Value: line.Value, Stored: line.Stored}}
	if line.Task != nil && line.Problems == nil {
		added.target = target{line.Task.Service, line.Task.Key}
	}
	seen := map[string]int{}
	batch.Filter(o.tasks, func(service string) bool {
		n := seen[service]
		seen[service]++
		lacks := line.Only == "" || service == line.Only && !slices.Contains(line.Stored, n)
		if lacks {
			added.tasks = append(added.tasks, n)
		}
		return lacks
	})
	o.lines, o.tasks = append(o.lines, added), o.tasks+len(added.tasks)
}

// Left returns, by service, the lines that must be posted again. The poster has older lines for the waiting services.
func (o *Offers) Left(results reqctx.Results, waiting []string) map[string]string {
	behind := map[string]bool{}
	for _, result := range results {
		if result.Left {
			behind[result.Service] = true
		}
	}
	if len(behind)+len(waiting) == 0 {
		return nil
	}
	// It goes backwards, since a line that is posted again must not undo a later task that is stored.
	lines, replaced := map[string][][]byte{}, map[target]bool{}
	for _, offer := range slices.Backward(o.lines) {
		own := results[len(results)-len(offer.tasks):]
		results = results[:len(results)-len(own)]
		left, service := offer.leftOf(own), offer.target.service
		switch {
		case replaced[offer.target]:
			continue
		case offer.line.Kind == KindCancel && (behind[service] || slices.Contains(waiting, service)):
			left[service] = nil // It has ended the queued tasks, and must also end those that the poster keeps.
		case offer.line.Kind == KindTask && offer.target.key != "" && len(left) == 0:
			replaced[offer.target] = true
		}
		for service, stored := range left {
			lines[service] = append(lines[service], offer.line.Rest(service, stored))
		}
	}
	left := map[string]string{}
	for service, rest := range lines {
		slices.Reverse(rest)
		left[service] = string(slices.Concat(rest...))
	}
	return left
}

// leftOf returns the services that lack a task of the line, each with the numbers of those that it has.
func (o *offer) leftOf(results reqctx.Results) map[string][]int {
	left := map[string][]int{}
	for _, result := range results {
		if result.Left {
			left[result.Service] = slices.Clone(o.line.Stored)
		}
	}
	for i, result := range results {
		if stored, lacks := left[result.Service]; lacks && !result.Left {
			left[result.Service] = append(stored, o.tasks[i])
		}
	}
	return left
}
