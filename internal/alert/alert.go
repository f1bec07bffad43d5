// Package alert posts the fleet's problems to a webhook, such as Slack's or Mattermost's.
//
// The process that holds a key in the queue's store leads: it reads the status and
// posts. It records each post in the store, so that the next leader goes on from there.
// While the store is unavailable no process sees another's problems, so each posts its
// own urgent ones, and leaves the outage itself to the leader that it last knew.
package alert

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// every is the pause between rounds, and postsInRound keeps a round within a chat's rate limit.
	every        = 5 * time.Second
	postsInRound = 5
	// holdFor is how long a process that is killed keeps the others from leading or posting.
	holdFor = 30 * time.Second
	// aloneAfter is how long a process waits for the store before it posts without the others.
	aloneAfter = 20 * time.Second
	// trustFor is how long a process that cannot reach the store relies on the leader, which may have died with it.
	trustFor = 30 * time.Minute
	// storeTimeout bounds the reading or writing of records.
	storeTimeout = 2 * time.Second
	// A failed post is tried again after a pause that doubles up to maxPause.
	maxPause = 40 * time.Second
	// maxUnsaved bounds the records that wait for the store.
	maxUnsaved = 1000

	leaderKey = "alerts"
	// posted holds the key of a post that has been made.
	posted = "posted"
)

var records = journal.List[record]{Name: "alerts", Keep: 7 * 24 * time.Hour}

// Config is what a Poster works with.
type Config struct {
	// URL is a secret. Namespace, which may be empty, tells shops apart.
	URL, Namespace string
	Store          journal.Store
	Status         func(context.Context) (operate.Status, error)
	// Report shows that posts fail.
	Report func(runner.Problem, time.Duration)
}

// A Poster is one process's part in the fleet's alerts.
type Poster struct {
	cfg  Config
	id   string
	url  atomic.Pointer[string]
	stop context.CancelFunc
	done chan struct{}

	// Only the poster's goroutine uses these.
	tracker  tracker
	unsaved  []record
	reached  time.Time // when the store last answered, or the start
	followed time.Time // when the store last named another leader
	pause    time.Duration
	retryAt  time.Time
}

// Start watches the fleet until [Poster.Stop].
func Start(cfg Config) *Poster {
	ctx, stop := context.WithCancel(context.Background())
	p := &Poster{
		cfg: cfg, id: rand.Text(), stop: stop, done: make(chan struct{}), reached: time.Now(),
		tracker: tracker{posted: map[key]record{}, seen: map[key]sighting{}},
	}
	p.SetURL(cfg.URL)
	go p.run(ctx)
	return p
}

// SetURL replaces the URL for later posts.
func (p *Poster) SetURL(url string) { p.url.Store(&url) }

// Stop ends the watch, and lets another process lead at once. Until ctx ends, it waits for a post that is under way.
func (p *Poster) Stop(ctx context.Context) {
	p.stop()
	select {
	case <-p.done:
	case <-ctx.Done():
	}
}

func (p *Poster) run(ctx context.Context) {
	defer close(p.done)
	for {
		select {
		case <-time.After(every):
			p.round(ctx)
		case <-ctx.Done():
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
			defer cancel()
			p.save(ctx)
			p.cfg.Store.Free(ctx, leaderKey, p.id)
			return
		}
	}
}

func (p *Poster) round(ctx context.Context) {
	leader, connected := p.cfg.Store.Hold(ctx, leaderKey, p.id, holdFor)
	if connected {
		p.reached = time.Now()
		p.save(ctx)
		p.load(ctx)
		if p.followed = (time.Time{}); leader != p.id {
			p.followed = time.Now()
			clear(p.tracker.seen)
			return
		}
	}
	status, err := p.cfg.Status(ctx)
	if err != nil {
		return
	}
	now := time.Now()
	p.tracker.observe(status, now)
	if !connected && now.Sub(p.reached) < aloneAfter {
		return
	}
	due := p.tracker.due(now)
	if now.Sub(p.followed) < trustFor {
		due = slices.DeleteFunc(due, func(r record) bool {
			ofSharedFile := r.Code == problem.QueueUnavailable && status.Store.Kind != "redis"
			return r.Resolved || !r.NeedsAction || ofSharedFile
		})
	}
	for _, r := range due[:min(len(due), postsInRound)] {
		if ctx.Err() != nil || time.Now().Before(p.retryAt) {
			return
		}
		p.send(ctx, r)
	}
}

// send posts a record, unless another process that shares a store with this one does.
func (p *Poster) send(ctx context.Context, r record) {
	// Processes that follow the same record with a post contend for one key.
	turn := fmt.Sprintf("%s %s %d %s", leaderKey, r.Code, p.tracker.posted[keyOf(r.Problem)].At.UnixMilli(), r.Service)
	holder, _ := p.cfg.Store.Hold(ctx, turn, p.id, holdFor)
	if holder == posted {
		p.tracker.done(r)
	}
	if holder != p.id {
		return
	}
	// A stop waits for the answer, or the next process would post it again.
	ctx = context.WithoutCancel(ctx)
	err := post(ctx, *p.url.Load(), describe(r, p.cfg.Namespace))
	if p.cfg.Store.Free(ctx, turn, p.id); err != nil {
		p.pause = min(max(2*p.pause, every), maxPause)
		p.retryAt = time.Now().Add(p.pause)
		p.cfg.Report(runner.Problem{
			Code: problem.AlertFailed, Message: "an alert could not be posted: " + err.Error(),
			Fix: "It is tried again. If this lasts, correct APP_ALERT_URL, and try it with: worker check --test-alert",
		}, p.pause+every+postTimeout)
		return
	}
	p.cfg.Store.Hold(ctx, turn, posted, 2*trustFor)
	p.tracker.done(r)
	p.pause, p.unsaved = 0, append(p.unsaved[max(len(p.unsaved)-maxUnsaved, 0):], r)
	p.save(ctx)
}

func (p *Poster) save(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	for len(p.unsaved) > 0 && records.Append(ctx, p.cfg.Store, p.unsaved[0]) == nil {
		p.unsaved = p.unsaved[1:]
	}
}

func (p *Poster) load(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	stored, _ := records.Read(ctx, p.cfg.Store) // The next round reads them again.
	for _, r := range stored {
		p.tracker.learn(r)
	}
}
