//go:build unix

package outboxtest

import (
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude/runner"
)

// Orders are written in phases. In each, writer w commits the orders n with n%writers == w, one after another.
const (
	orders  = 5000
	phases  = 5
	writers = 4
)

// An order's number says what its row holds.
func rolledBack(n int) bool { return n%11 == 0 }

func servicesOf(n int) []string {
	return [][]string{{Steps}, {Carts}, {Receipts}, {Steps}, {Receipts, Stalled}, {Carts}, {Stalled}}[n%7]
}

func keyOf(n int) string { return strconv.Itoa(n % (3 * writers)) }

func (s *Shop) order(n int) error {
	ctx := s.t.Context()
	tx, err := s.DB.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	_, err = tx.Exec(fmt.Sprintf("INSERT INTO orders VALUES (%d)", n))
	if err = errors.Join(err, s.addRow(tx, n)); err != nil || rolledBack(n) {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func (s *Shop) addRow(tx *sql.Tx, n int) error {
	ctx, note, services := s.t.Context(), Note{N: n, Key: keyOf(n)}, servicesOf(n)
	switch services[0] {
	case Steps:
		return s.Lanes[Steps].DeferTxWith(ctx, tx, note, runner.InOrder(note.Key))
	case Carts:
		return s.Lanes[Carts].DeferTxWith(ctx, tx, note, runner.Key(note.Key))
	}
	var lines []string
	for _, service := range services {
		lines = append(lines, Task(service, note))
	}
	_, err := tx.ExecContext(ctx, s.at.Insert(), strings.Join(lines, "\n"))
	return err
}

func (s *Shop) startPhase(phase int) *errgroup.Group {
	group := new(errgroup.Group)
	for w := range writers {
		group.Go(func() (err error) {
			for n := phase * orders / phases; n < (phase+1)*orders/phases && err == nil; n++ {
				if n%writers == w {
					err = s.order(n)
				}
			}
			return err
		})
	}
	return group
}

// FillQueue leaves the queue of [Stalled] full of notes whose N is -1.
func (s *Shop) FillQueue() {
	cfg := s.Config
	cfg.OutboxURL = ""
	app := s.Start(cfg)
	require.NoError(s.t, registerAll(app))
	for deadline := time.Now().Add(patience); ; {
		require.True(s.t, time.Now().Before(deadline), "the queue does not fill")
		pad := make([]byte, 100_000)
		rand.Read(pad)
		err := app.Runner.DeferJSON(s.t.Context(), Stalled, fmt.Appendf(nil, `{"n":-1,"pad":"%x"}`, pad), runner.Durable())
		if err == nil {
			continue
		}
		require.ErrorIs(s.t, err, runner.ErrUnavailable)
		if strings.Contains(err.Error(), "the queue is full") { // and not only slow
			require.NoError(s.t, app.Shutdown(s.t.Context()))
			return
		}
	}
}

var noteNumber = regexp.MustCompile(`"n":(\d+)`)

// waiting returns the orders whose rows are in the table, and not marked as partly queued.
func (s *Shop) waiting() (numbers []int) {
	rows, err := s.DB.Query(`SELECT body FROM postlude_outbox WHERE body NOT LIKE '%"left"%'`)
	require.NoError(s.t, err)
	defer rows.Close()
	for rows.Next() {
		var body string
		require.NoError(s.t, rows.Scan(&body))
		n, _ := strconv.Atoi(noteNumber.FindStringSubmatch(body)[1])
		numbers = append(numbers, n)
	}
	require.NoError(s.t, rows.Err())
	return numbers
}

func testFaultsUnderLoad(t *testing.T, s *Shop) {
	s.CreateReleasedTable()
	s.Exec("CREATE TABLE orders (id integer PRIMARY KEY)")
	var user string
	if !s.onSQLite() {
		user = s.addUser()
		s.Exec("GRANT SELECT, UPDATE, DELETE ON postlude_outbox TO " + user)
	}
	s.FillQueue()
	relays := []*exec.Cmd{s.launchRelay(), s.launchRelay()}

	kills := map[int]int{} // by order, the kills that came while its row was in the table
	random := mathrand.New(mathrand.NewPCG(1, 2))
	killOne := func(i int) {
		time.Sleep(time.Duration(random.IntN(150)) * time.Millisecond)
		require.NoError(t, relays[i].Process.Signal(syscall.SIGSTOP)) // Its rows stay in the table while we look.
		for _, n := range s.waiting() {
			kills[n]++
		}
		kill(relays[i])
		relays[i] = s.launchRelay()
	}
	for phase := range phases {
		if phase == 2 && user != "" {
			s.Exec("REVOKE DELETE ON postlude_outbox FROM " + user)
			require.NoError(t, s.startPhase(phase).Wait())
			s.AwaitProblem(s.App, "outbox", "denied")
			s.Exec("GRANT DELETE ON postlude_outbox TO " + user)
			continue
		}
		writing := s.startPhase(phase)
		for i := range 3 {
			killOne(i % 2)
		}
		require.NoError(t, writing.Wait())
	}

	want := map[string][]int{}
	for n := range orders {
		for _, service := range servicesOf(n) {
			if !rolledBack(n) {
				want[service] = append(want[service], n)
			}
		}
	}
	s.Await("only the stalled service's rows are left", func() bool { return s.Rows() == len(want[Stalled]) })
	s.Await("the healthy services have theirs", func() bool {
		return len(firstOfEach(s.Received(Receipts))) >= len(want[Receipts]) && len(firstOfEach(s.Received(Steps))) >= len(want[Steps])
	})
	s.Serve(Stalled)
	s.Drain()

	s.checkNotes(want, kills)
	s.checkIntegrity()
}

// firstOfEach leaves out repeats, and the notes of [Shop.FillQueue].
func firstOfEach(notes []Note) (first []Note) {
	seen := map[int]bool{-1: true}
	for _, note := range notes {
		if !seen[note.N] {
			seen[note.N], first = true, append(first, note)
		}
	}
	return first
}

func (s *Shop) checkNotes(want map[string][]int, kills map[int]int) {
	t, repeats := s.t, 0
	for service, numbers := range want {
		calls := map[int]int{}
		for _, n := range s.Numbers(service) {
			calls[n]++
		}
		delete(calls, -1)
		for _, n := range numbers {
			require.True(t, calls[n] > 0 || service == Carts, "%s lacks %d", service, n)
			require.True(t, calls[n] <= 1 || calls[n] <= 1+kills[n] && service != Stalled, "%s has %d again, and no kill is the cause", service, n)
			repeats += max(calls[n]-1, 0)
			delete(calls, n)
		}
		assert.Empty(t, calls, "%s has what was rolled back", service)
	}
	t.Logf("%d repeats", repeats)

	last := map[string]int{}
	for _, note := range firstOfEach(s.Received(Steps)) {
		require.Greater(t, note.N, last[note.Key], "a step backward")
		last[note.Key] = note.N
	}
	newest, ends := map[string]int{}, map[string]int{}
	for _, n := range want[Carts] {
		newest[keyOf(n)] = n
	}
	for _, note := range s.Received(Carts) {
		ends[note.Key] = note.N
	}
	assert.Equal(t, newest, ends, "each cart ends on its newest value")
}
