// Package fleet lets the processes that share a queue know of each other. Each
// stores a short note every few seconds, and reads the notes of the rest.
package fleet

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/internal/smallsort"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// BeatEvery is how often Beat must be called.
	BeatEvery = 2 * time.Second
	// ttl is how long a process that was killed still counts as running.
	ttl = 7 * time.Second
	// maxProblems bounds the problems in a note.
	maxProblems = 20
)

// Note is what a process tells the others. It is a stored format.
type Note struct {
	// Process names the host and the process id.
	Process string `json:"process"`
	// Version is that of the program, and Started when its runner began.
	Version string    `json:"version,omitempty"`
	Started time.Time `json:"started,omitzero"`
	// Sends lists the services whose queues it drains.
	Sends []string `json:"sends,omitempty"`
	// Ordered lists the services whose tasks it writes to a log. It is nil for a release that does not say.
	Ordered  []string          `json:"ordered"`
	Problems []problem.Problem `json:"problems,omitempty"`
	// Paces has the services to which it has lately delivered tasks.
	Paces map[string]model.Pace `json:"paces,omitempty"`
	// OpenPartitions counts, by service, the partitions whose breaker is open in this process.
	OpenPartitions map[string]int `json:"openPartitions,omitempty"`
	// RepeatsUntil is how long callers may repeat a write that it stored only in part.
	RepeatsUntil time.Time `json:"repeatsUntil,omitzero"`
	// Erasures is the text of the erasures' note, as far as it obeys them.
	Erasures string `json:"erasures,omitempty"`
}

// Store keeps the notes. Its method is that of backend.Fleet.
type Store interface {
	Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error)
}

// Config is what a Fleet works with.
type Config struct {
	Store Store
	// Describe returns this process's note. If it is nil, the process only reads.
	Describe func() Note
}

// Fleet is safe for concurrent use.
type Fleet struct {
	cfg      Config
	id, name string
	started  time.Time
	beating  chan struct{} // a semaphore that guards left
	left     bool
	others   atomic.Pointer[[]Note]
	erasures atomic.Pointer[string]
}

// New returns a fleet that knows no other process yet.
func New(cfg Config) *Fleet {
	host, _ := os.Hostname() // The process id alone will do.
	f := &Fleet{cfg: cfg, id: model.NewID(), name: fmt.Sprintf("%s (pid %d)", host, os.Getpid()), started: time.Now(), beating: make(chan struct{}, 1)}
	f.others.Store(new([]Note))
	f.erasures.Store(new(string))
	f.beating <- struct{}{}
	return f
}

// Name names this process for the operator.
func (f *Fleet) Name() string { return f.name }

// Beat stores this process's note and reads the others'. It reports whether the store answered.
func (f *Fleet) Beat(ctx context.Context) bool { return f.beat(ctx, false) }

// Leave removes this process's note for good.
func (f *Fleet) Leave(ctx context.Context) { f.beat(ctx, true) }

func (f *Fleet) beat(ctx context.Context, leave bool) bool {
	if !syncx.Wait(ctx, f.beating) {
		return false
	}
	defer func() { f.beating <- struct{}{} }()
	var own []byte
	if f.left = f.left || leave; !f.left && f.cfg.Describe != nil {
		own, _ = json.Marshal(f.own()) // It cannot fail for this type.
	}
	notes, err := f.cfg.Store.Announce(ctx, f.id, own, ttl)
	if err != nil {
		return false
	}
	var others []Note
	for id, data := range notes {
		var note Note
		if id != f.id && json.Unmarshal(data, &note) == nil {
			others = append(others, note)
		}
	}
	smallsort.Func(others, func(a, b Note) int { return strings.Compare(a.Process, b.Process) })
	f.others.Store(&others)
	f.erasures.Store(new(string(notes[backend.ErasuresNote])))
	return true
}

func (f *Fleet) own() Note {
	note := f.cfg.Describe()
	note.Process, note.Started, note.Problems = f.name, f.started, note.Problems[:min(len(note.Problems), maxProblems)]
	return note
}

// All returns the notes of the running processes, with this one's if it is a member.
func (f *Fleet) All() []Note {
	notes := slices.Clone(f.Others())
	if f.cfg.Describe != nil {
		notes = append(notes, f.own())
	}
	smallsort.Func(notes, func(a, b Note) int { return strings.Compare(a.Process, b.Process) })
	return notes
}

// Others returns the notes of the other processes, as last read.
func (f *Fleet) Others() []Note { return *f.others.Load() }

// Erasures returns the text of [backend.ErasuresNote], as last read.
func (f *Fleet) Erasures() string { return *f.erasures.Load() }

// OtherSenders counts the other processes that drain a service's queue.
func (f *Fleet) OtherSenders(service string) (n int) {
	for _, note := range f.Others() {
		if slices.Contains(note.Sends, service) {
			n++
		}
	}
	return n
}

// OthersMayOrder reports whether another process may write a service's tasks to a log.
func (f *Fleet) OthersMayOrder(service string) bool {
	return slices.ContainsFunc(f.Others(), func(n Note) bool { return n.Ordered == nil || slices.Contains(n.Ordered, service) })
}

// RepeatsExpected reports whether another process has lately stored a write only in part.
func (f *Fleet) RepeatsExpected() bool {
	return slices.ContainsFunc(f.Others(), func(n Note) bool { return time.Now().Before(n.RepeatsUntil) })
}
