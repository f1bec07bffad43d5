package admin

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

const (
	codeCircuitOpen = "CIRCUIT-OPEN"
	// forcedRetryAfter is the advice for a breaker that is open until someone releases it.
	forcedRetryAfter = 30 * time.Second
	maxResultBytes   = 4 << 10
	// keptFailures is how many of the latest failures, at least, are known when they are reported again.
	keptFailures = 4096
)

// permits lets programs in other languages make their calls behind the declared breakers.
// A permit is a signed [breaker.Permit.Ticket], so its result may go to any worker with the same tokens.
type permits struct {
	breakers map[string]*breaker.Breaker
	access   *access
	refusals *refusals

	mu                   sync.Mutex
	failed, failedBefore map[string]bool // by signature
}

// declare creates the named breakers, which lists them in the status before their first call.
func declare(registry *breaker.Registry, names []string) (_ map[string]*breaker.Breaker, err error) {
	breakers := map[string]*breaker.Breaker{}
	for _, name := range names {
		if breakers[strings.ToLower(name)], err = registry.Get(name); err != nil {
			return nil, fmt.Errorf("admin: %w", err)
		}
	}
	return breakers, nil
}

// breakerOf returns the breaker that r names. If that is not declared, it answers and returns nil.
func (p *permits) breakerOf(w http.ResponseWriter, r *http.Request) *breaker.Breaker {
	b := p.breakers[strings.ToLower(r.PathValue("name"))]
	if b == nil {
		p.refusals.answer(w, http.StatusNotFound, "not_found", "APP_WORKER_BREAKERS does not list this breaker; it lists "+
			cmp.Or(strings.Join(slices.Sorted(maps.Keys(p.breakers)), ", "), "none"))
	}
	return b
}

func (p *permits) servePermit(w http.ResponseWriter, r *http.Request) {
	b := p.breakerOf(w, r)
	if b == nil {
		return
	}
	permit, err := b.Allow(r.Context())
	if open, refused := errors.AsType[*breaker.OpenError](err); refused {
		wait := forcedRetryAfter
		if !open.RetryAt.IsZero() {
			wait = max(time.Until(open.RetryAt), time.Second)
		}
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
		writeError(w, http.StatusServiceUnavailable, codeCircuitOpen, "the breaker "+b.Name()+" is open")
		return
	}
	text := rand.Text() + "." + permit.Ticket()
	writeJSON(w, http.StatusOK, struct {
		Permit string `json:"permit"`
		Probe  bool   `json:"probe"`
	}{p.sign(b, text) + "." + text, permit.Probe()})
}

// sign uses both tokens as its key, since a caller knows only one.
func (p *permits) sign(b *breaker.Breaker, text string) string {
	mac := hmac.New(sha256.New, slices.Concat(p.access.admin.Load().digest[:], p.access.ingest.Load().digest[:]))
	mac.Write([]byte(text + " " + b.Name()))
	return fmt.Sprintf("%.16x", mac.Sum(nil))
}

// redeem returns the permit that signed stands for and its signature, if a worker issued it for b.
func (p *permits) redeem(ctx context.Context, b *breaker.Breaker, signed string) (_ breaker.Permit, signature string, ok bool) {
	signature, text, _ := strings.Cut(signed, ".")
	if !hmac.Equal([]byte(signature), []byte(p.sign(b, text))) {
		return breaker.Permit{}, "", false
	}
	_, ticket, _ := strings.Cut(text, ".")
	permit, err := b.Redeem(ctx, ticket)
	return permit, signature, err == nil
}

// A callResult has either an outcome or the HTTP status that the service gave.
type callResult struct {
	Permit  string `json:"permit"`
	Outcome string `json:"outcome"`
	Status  int    `json:"status"`
}

var errReported = errors.New("a caller reported a failure")

var outcomes = map[string]error{"success": nil, "failure": errReported, "neutral": breaker.Mark(errReported, breaker.Neutral)}

func (p *permits) serveResult(w http.ResponseWriter, r *http.Request) {
	b := p.breakerOf(w, r)
	if b == nil {
		return
	}
	var given callResult
	err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxResultBytes)).Decode(&given)
	result, valid := outcomes[given.Outcome]
	if given.Status != 0 {
		result, valid = &breaker.StatusError{Code: given.Status}, given.Outcome == "" && given.Status >= 100 && given.Status <= 599
	}
	if err != nil || !valid {
		p.refusals.answer(w, http.StatusBadRequest, "invalid", "a result is a JSON object with permit, and either outcome (success, failure or neutral) or an HTTP status")
		return
	}
	// The result counts even if its sender does not wait for the answer.
	permit, signature, ok := p.redeem(context.WithoutCancel(r.Context()), b, given.Permit)
	if !ok {
		p.refusals.answer(w, http.StatusBadRequest, "invalid_permit", "the permit is not for this breaker, or is from a worker with other tokens")
		return
	}
	if result == nil || p.firstFailure(signature) {
		permit.Done(result)
	}
	w.WriteHeader(http.StatusNoContent)
}

// firstFailure keeps a client that repeats its report from opening the breaker with one failed call.
func (p *permits) firstFailure(signature string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failed[signature] || p.failedBefore[signature] {
		return false
	}
	if p.failed == nil || len(p.failed) == keptFailures {
		p.failed, p.failedBefore = map[string]bool{}, p.failed
	}
	p.failed[strings.Clone(signature)] = true
	return true
}
