package matomo

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/postlude-dev/postlude/runner"
)

var errEarlierFailed = errors.New("not sent, because earlier entries of the batch failed")

// send delivers a batch, in more than one request if it has a visitor's cart and a
// later order. If a request with both were sent twice, the repeated cart would open
// a new cart, and Matomo would refuse the repeated order that should close it.
func (c *Client) send(ctx context.Context, batch []entry) error {
	answers := make([]error, len(batch))
	var failed bool
	for n, round := range rounds(batch) {
		entries := make([]entry, len(round))
		for i, at := range round {
			entries[i] = batch[at]
		}
		if failed {
			for _, at := range round {
				answers[at] = runner.Throttled(errEarlierFailed, 0) // which spends no attempt
			}
			continue
		}
		invalid, err := c.sender.send(ctx, entries)
		if invalid > 0 {
			c.lane.Note(noteInvalid, invalid)
		}
		some, partly := errors.AsType[partialError](err)
		if n == 0 && err != nil && !partly {
			return err
		}
		for i, at := range round {
			if answers[at] = err; partly {
				answers[at] = some[i]
			}
		}
		failed = err != nil
	}
	if !failed {
		return nil
	}
	return runner.Each(answers)
}

// partialError has an answer for each entry of a request.
type partialError []error

func (partialError) Error() string { return "some entries were refused" }

// rounds returns the indexes of the entries for each request, oldest first, since
// Matomo does not sort them. An order goes in a later request than a cart before it.
func rounds(batch []entry) (rounds [][]int) {
	type progress struct {
		round   int
		hasCart bool
	}
	visitors, indexes := map[string]progress{}, make([]int, len(batch))
	for i := range indexes {
		indexes[i] = i
	}
	slices.SortStableFunc(indexes, func(a, b int) int { return cmp.Compare(batch[a].Time, batch[b].Time) })
	for _, i := range indexes {
		key, _ := batch[i].orderKey()
		p := visitors[key]
		if p.hasCart && batch[i].isOrder() {
			p = progress{round: p.round + 1}
		}
		p.hasCart = p.hasCart || batch[i].isCart()
		if visitors[key] = p; p.round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[p.round] = append(rounds[p.round], i)
	}
	return rounds
}
