package pipeline

import (
	"encoding/json"
	"fmt"
	"math/big"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// A batch that was stored in part leaves a note with its key, so that a repeat gets the same results.
// The note is a stored format: for each service, a number whose nth bit says that its nth task was left.

var errLeft = fmt.Errorf("%w: the task is left with its caller", model.ErrUnavailable)

func noteLeft(tasks []*model.Task, left func(*model.Task) bool) string {
	bits, seen := map[string]*big.Int{}, map[string]int{}
	for _, t := range tasks {
		service := t.Service.Name
		if left(t) {
			if bits[service] == nil {
				bits[service] = new(big.Int)
			}
			bits[service].SetBit(bits[service], seen[service], 1)
		}
		seen[service]++
	}
	note, _ := json.Marshal(bits) // Numbers always encode.
	return string(note)
}

// leftBy returns errLeft for each of the tasks that the note names.
func leftBy(note string, tasks []*model.Task) map[*model.Task]error {
	var bits map[string]*big.Int
	if note == "" || json.Unmarshal([]byte(note), &bits) != nil {
		return nil
	}
	left, seen := map[*model.Task]error{}, map[string]int{}
	for _, t := range tasks {
		service := t.Service.Name
		if bits[service] != nil && bits[service].Bit(seen[service]) == 1 {
			left[t] = errLeft
		}
		seen[service]++
	}
	return left
}
