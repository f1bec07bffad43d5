//go:build linux

package rig

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func (t *tally) acceptOne(to *life, d door) (page string) {
	r := t.open(to, 1, d.stored)
	t.accept(r)
	return fmt.Sprint("rig", r.first)
}

func TestWhatIsPromised(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var count tally
		killed, lived := &life{}, &life{}
		count.acceptOne(killed, plain) // long enough before the kill
		time.Sleep(exposure + time.Second)
		count.acceptOne(killed, plain) // not promised
		count.acceptOne(killed, durable)
		count.acceptOne(killed, ingest)
		count.open(killed, 1, true) // no answer
		killed.killed = time.Now()

		page := count.acceptOne(lived, plain)
		count.arrive(0, page, "a", true)
		count.addDead(1, page, "rejected")

		v := count.verdict()
		assert.Equal(t, "6 events sent, 4 promised; lost 6; gone with a killed process's memory 2; "+
			"dead letters 1 (rejected 1); repeats 0, unexplained 0; "+
			"in order 0, out of order where that is admitted 0, elsewhere 0; replayed after a freeze 0; "+
			"0 tasks with options, against them where that is admitted 0, elsewhere 0", v.String())
	})
}

func TestWhatExplainsARepeat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var count tally
		deliver := func(answered bool) string {
			page := count.acceptOne(&life{}, ingest)
			count.arrive(0, page, "id", answered)
			return page
		}
		longBefore, notAnswered := deliver(true), deliver(false)
		time.Sleep(ackLag + time.Second)
		justBefore := deliver(true)
		end := count.excuse(crash)
		time.Sleep(time.Second)
		end()
		time.Sleep(time.Second)
		for _, page := range []string{longBefore, notAnswered, justBefore, deliver(true)} {
			count.arrive(0, page, "id", true)
		}

		v := count.verdict()
		assert.Equal(t, map[string]int{crash: 1, unanswered: 1}, v.repeats)
		assert.Equal(t, 2, v.unexplained)
		assert.Empty(t, v.strays)

		count.arrive(0, justBefore, "another id", true)
		count.arrive(1, "rig99", "id", true)
		assert.Equal(t, []string{"meta: event 2 came again under another id", `matomo: "rig99" was never sent`}, count.verdict().strays)
	})
}

func TestHowTasksWithOptionsAreJudged(t *testing.T) {
	keyed, unique, both := script{keyed: true}, script{unique: true}, script{keyed: true, unique: true}
	later, cancel := step{delay: taskDelay}, step{cancel: true}
	for name, c := range map[string]struct {
		script   script
		steps    []step
		refused  int // the step that got no 202, from 1
		after    time.Duration
		crash    bool
		arrive   []int
		lost     int
		unwanted string
	}{
		"on time":                        {steps: []step{later}, after: taskDelay, arrive: []int{0}},
		"early":                          {steps: []step{later}, arrive: []int{0}, unwanted: early},
		"never":                          {steps: []step{later}, lost: 1},
		"a call that had begun":          {script: keyed, steps: []step{{}, {}}, arrive: []int{0, 1}},
		"only the older":                 {script: keyed, steps: []step{{}, {}}, arrive: []int{0}, lost: 1},
		"the older, long after":          {script: keyed, steps: []step{{}, {}}, after: time.Minute, arrive: []int{0, 1}, unwanted: outdated},
		"a newer one that got no answer": {script: keyed, steps: []step{{}, {}}, refused: 2, arrive: []int{1}},
		"cancelled":                      {script: keyed, steps: []step{later, cancel}},
		"cancelled in vain":              {script: keyed, steps: []step{later, cancel}, after: taskDelay, arrive: []int{0}, unwanted: outdated},
		"a cancel that got no answer":    {script: keyed, steps: []step{later, cancel}, refused: 2, after: taskDelay, arrive: []int{0}},
		"either duplicate":               {script: unique, steps: []step{{}, {}}, arrive: []int{1}},
		"both duplicates":                {script: unique, steps: []step{{}, {}}, arrive: []int{0, 1}, unwanted: duplicate},
		"both duplicates, in a crash":    {script: unique, steps: []step{{}, {}}, crash: true, arrive: []int{0, 1}, unwanted: duplicate},
		"both with a key":                {script: both, steps: []step{{}, {}}, arrive: []int{0, 1}, unwanted: duplicate},
		"both with a key, in a crash":    {script: both, steps: []step{{}, {}}, crash: true, arrive: []int{0, 1}},
		"neither duplicate":              {script: unique, steps: []step{{}, {}}, lost: 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			var count tally
			trial := count.openTrial(c.script)
			for i, st := range c.steps {
				if number := count.openStep(trial, st); i+1 != c.refused {
					count.acceptStep(number)
				}
			}
			if time.Sleep(c.after + time.Millisecond); c.crash {
				count.excuse(crash)()
			}
			for _, number := range c.arrive {
				count.taskArrives(number, "id")
			}
			v := count.verdict()
			assert.Equal(t, c.lost, v.lost, name)
			assert.Equal(t, c.unwanted, strings.Join(slices.Collect(maps.Keys(v.unwanted)), ""), name)
		})
	}
}
