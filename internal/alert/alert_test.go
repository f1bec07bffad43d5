package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

var (
	refused = problem.Problem{Code: problem.Credentials, Service: "meta", Message: "refused", NeedsAction: true}
	down    = problem.Problem{Code: problem.BreakerOpen, Service: "meta", Message: "down"}
	noRedis = problem.Problem{Code: problem.QueueUnavailable, Message: "no Redis"}
)

// A world is a fleet's store and problems, and the chat that gets its posts.
type world struct {
	t *testing.T

	mu                  sync.Mutex
	problems            []problem.Problem
	storeDown, chatDown bool
	blocks              [][]byte
	holds               map[string]hold
	posts               []string
	reported            []runner.Problem
}

type hold struct {
	owner string
	until time.Time
}

// inWorld runs a test in a bubble. It cannot be parallel, since it replaces the client's transport.
func inWorld(t *testing.T, test func(*world)) {
	t.Helper()
	t.Cleanup(func() { client.Transport = nil })
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, holds: map[string]hold{}}
		client.Transport = w
		test(w)
	})
}

func (w *world) locked(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *world) set(problems ...problem.Problem) { w.locked(func() { w.problems = problems }) }

// expect lets time pass, and checks what was posted meanwhile.
func (w *world) expect(d time.Duration, posts ...string) {
	w.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	w.locked(func() {
		assert.Equal(w.t, posts, w.posts)
		w.posts = nil
	})
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var m message
	answer := httptest.NewRecorder()
	if w.chatDown || json.NewDecoder(r.Body).Decode(&m) != nil {
		answer.WriteHeader(http.StatusBadGateway)
	} else {
		w.posts = append(w.posts, m.State+" "+m.Code)
	}
	return answer.Result(), nil
}

// A machine reaches the world's store, or else its own fallback.
type machine struct {
	*world
	name string
}

func (w *world) start(name string) *Poster {
	m := machine{w, name}
	p := Start(Config{URL: "http://chat.test/secret", Store: m, Status: m.status, Report: func(p runner.Problem, _ time.Duration) {
		w.locked(func() { w.reported = append(w.reported, p) })
	}})
	w.t.Cleanup(func() { p.Stop(context.Background()) })
	time.Sleep(time.Second) // The first to start leads.
	return p
}

func (m machine) status(context.Context) (s operate.Status, _ error) {
	m.locked(func() {
		s = operate.Status{Problems: m.problems, Store: operate.Store{Kind: "redis", Stale: m.storeDown}}
	})
	return s, nil
}

func (m machine) AppendHistory(_ context.Context, _ string, block []byte, _ time.Duration) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.storeDown {
		return errors.New("down")
	}
	m.blocks = append(m.blocks, block)
	return nil
}

func (m machine) ScanHistory(_ context.Context, _ string, visit func([]byte)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, block := range slices.Backward(m.blocks) {
		visit(block)
	}
	return nil
}

func (m machine) Hold(_ context.Context, key, owner string, ttl time.Duration) (string, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.storeDown {
		key += m.name
	}
	if h := m.holds[key]; h.owner == owner || time.Now().After(h.until) {
		m.holds[key] = hold{owner, time.Now().Add(ttl)}
	}
	return m.holds[key].owner, !m.storeDown
}

func (m machine) Free(_ context.Context, key, owner string) {
	m.locked(func() {
		maps.DeleteFunc(m.holds, func(k string, h hold) bool { return h.owner == owner && (k == key || k == key+m.name) })
	})
}

func TestAFleetPostsOnceThroughADeploy(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.start("a"), w.start("b")
		w.set(refused)
		w.expect(10*time.Second, "firing credentials")
		a.Stop(w.t.Context())
		w.expect(2 * time.Hour)
		b.Stop(w.t.Context())
		w.set()
		w.start("c")
		w.expect(time.Minute, "resolved credentials")
		w.expect(time.Hour)
	})
}

func TestAnOutageIsPostedAfterFiveMinutesOrWhenItNeedsAction(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start("a")
		w.set(down)
		w.expect(4 * time.Minute)
		w.set()
		w.expect(time.Minute)
		w.set(down)
		w.expect(299 * time.Second)
		w.expect(10*time.Second, "firing breaker_open")
		urgent := down
		urgent.NeedsAction = true
		w.set(urgent)
		w.expect(time.Minute, "firing breaker_open")
		w.set()
		w.expect(time.Minute, "resolved breaker_open")
	})
}

func TestRestartingTheOnlySenderPostsNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start("a")
		unsent := problem.Problem{Code: problem.NoSender, Service: "meta", NeedsAction: true}
		w.set(unsent)
		w.expect(45 * time.Second)
		w.set()
		w.expect(time.Minute)
		w.set(unsent)
		w.expect(70*time.Second, "firing no_sender")
	})
}

func TestAFlappingProblemDoesNotFlood(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start("a")
		for range 100 {
			w.set(refused)
			time.Sleep(time.Minute)
			w.set()
			time.Sleep(time.Minute)
		}
		w.expect(0, "firing credentials", "resolved credentials", "firing credentials")
		w.expect(calmFor, "resolved credentials")
	})
}

func TestAFailedPostIsRetriedEvenIfItsProblemHasPassed(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start("a")
		w.locked(func() { w.chatDown = true })
		w.set(refused)
		w.expect(time.Minute)
		w.set()
		w.expect(time.Hour)
		w.locked(func() {
			w.chatDown = false
			assert.Equal(t, "an alert could not be posted: HTTP 502", w.reported[0].Message)
			assert.Less(t, len(w.reported), 100)
		})
		w.expect(time.Minute, "firing credentials", "resolved credentials")
	})
}

func TestTheStoresOutageIsPostedOnceAndResolvesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start("a")
		w.start("b")
		w.set(refused)
		w.expect(time.Minute, "firing credentials")
		w.locked(func() { w.storeDown = true })
		w.set(noRedis)
		w.expect(20*time.Minute, "firing queue_unavailable")
		w.locked(func() { w.storeDown = false })
		w.set(refused)
		w.expect(time.Minute, "resolved queue_unavailable")
		w.expect(time.Hour)
	})
}

func TestAMomentWithoutTheStoreDoublesNoPost(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start("a")
		w.start("b")
		w.expect(time.Minute)
		w.locked(func() { w.storeDown = true })
		w.set(refused)
		time.Sleep(10 * time.Second)
		w.locked(func() { w.storeDown = false })
		w.expect(time.Minute, "firing credentials")
	})
}

func TestTheOthersPostWhenTheLeaderHasDiedWithTheStore(t *testing.T) {
	inWorld(t, func(w *world) {
		leader := w.start("a")
		w.start("b")
		w.start("b")
		w.expect(time.Minute)
		w.locked(func() { w.storeDown = true })
		leader.Stop(w.t.Context())
		w.set(refused, noRedis)
		w.expect(time.Minute, "firing credentials")
		w.expect(trustFor, "firing queue_unavailable")
	})
}

func TestAVendorsTextStaysText(t *testing.T) {
	p := refused
	p.Message, p.Fix = "<!channel> @here ``` [pay](https://evil.test)", "Run a && b."
	body, err := json.Marshal(describe(record{Problem: p}, "shop"))
	require.NoError(t, err)
	assert.JSONEq(t, `{
		"text": "Postlude (shop): needs action: meta: credentials\n`+"```"+`\n&lt;!channel&gt; @\u200bhere ''' [pay](https://evil.test)\n`+"```"+`\nRun a &amp;&amp; b.",
		"state": "firing", "namespace": "shop", "code": "credentials", "service": "meta", "needsAction": true,
		"message": "<!channel> @here `+"```"+` [pay](https://evil.test)", "fix": "Run a && b."}`, string(body))
}

func TestAPostFailsWithoutQuotingItsURL(t *testing.T) {
	chat := httptest.NewServer(http.RedirectHandler("/sign-in", http.StatusFound))
	require.EqualError(t, Test(t.Context(), chat.URL+"/secret", ""), "HTTP 302")
	chat.Close()
	err := Test(t.Context(), chat.URL+"/secret", "")
	require.Error(t, err)
	assert.NotContains(t, err.Error(), "secret")
}

// Every later release must pass this test with the file unchanged.
func TestStoredRecordsStillOpen(t *testing.T) {
	stored, err := os.ReadFile("testdata/records-v1.jsonl")
	require.NoError(t, err)
	assert.Equal(t, "alerts", records.Name)
	inWorld(t, func(w *world) {
		w.blocks = slices.Collect(bytes.Lines(stored))
		w.start("a")
		w.expect(time.Minute, "resolved credentials")
		w.expect(calmFor, "resolved stalled") // It was flapping.
	})
}
