package admin

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// Refusals are counted over the last one to two refusalPeriods, and shown for one after the last.
	refusalPeriod = 90 * time.Second
	// maxCauses and maxCauseRunes bound what a client can make us keep.
	maxCauses     = 100
	maxCauseRunes = 200
)

// refusals turns the input that was refused into a problem. It is safe for concurrent use.
type refusals struct {
	report func(runner.Problem, time.Duration)

	mu                sync.Mutex
	since             time.Time
	current, previous map[string]int // by cause
}

// note counts a refused request, unless sending it again will do.
func (r *refusals) note(refused *ingestRefusal) {
	switch {
	case refused.status == http.StatusServiceUnavailable:
	case len(refused.Problems) > 0:
		r.add(refused.Problems[0].Field + " " + refused.Problems[0].Message)
	default:
		r.add(refused.Error.Message)
	}
}

// answer refuses a request, and counts it.
func (r *refusals) answer(w http.ResponseWriter, status int, code, message string) {
	r.add(message)
	writeError(w, status, code, message)
}

// noting returns a rule that counts what allow denies.
func (r *refusals) noting(allow rule) rule {
	return func(request *http.Request) *refusal {
		refused := allow(request)
		if refused != nil {
			r.add(refused.message)
		}
		return refused
	}
}

var (
	// position is left out of a cause, so that one mistake in different items is one cause.
	position = regexp.MustCompile(`\[\d+\]`)
	// A client may have put an address or a phone number where a field's name belongs.
	personal = regexp.MustCompile(`\S+@\S+|\d{8,}`)
)

func (r *refusals) add(cause string) {
	cause = personal.ReplaceAllString(position.ReplaceAllString(strings.TrimSpace(cause), "[]"), "[hidden]")
	total, commonest, n := r.count(fmt.Sprintf("%.*s", maxCauseRunes, cause), time.Now())
	r.report(runner.Problem{
		Code: problem.RefusedInput, NeedsAction: true,
		Message: fmt.Sprintf("recent requests or messages were refused, %d in all; the commonest cause, of %d, was: %s", total, n, commonest),
		Fix:     "Correct the program that posts them, and send them again. The answer to each request names its mistakes.",
	}, refusalPeriod)
}

// count adds a refusal. It returns the recent ones, and their commonest cause with its share of them.
func (r *refusals) count(cause string, now time.Time) (total int, commonest string, n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if age := now.Sub(r.since); age >= refusalPeriod {
		if r.previous = r.current; age >= 2*refusalPeriod {
			r.previous = nil
		}
		r.since, r.current = now, map[string]int{}
	}
	if r.current[cause] == 0 && len(r.current) >= maxCauses {
		cause = "various others"
	}
	r.current[cause]++
	recent := maps.Clone(r.current)
	for cause, n := range r.previous {
		recent[cause] += n
	}
	for _, n := range recent {
		total += n
	}
	commonest = slices.MaxFunc(slices.Collect(maps.Keys(recent)), func(a, b string) int { return cmp.Or(recent[a]-recent[b], cmp.Compare(b, a)) })
	return total, commonest, recent[commonest]
}
