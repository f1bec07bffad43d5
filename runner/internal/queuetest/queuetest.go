// Package queuetest holds every queue to the contract of [backend.Queue].
package queuetest

import (
	"cmp"
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Open returns a view of one store for a namespace, with a limit for each service.
type Open func(namespace string, maxBytes int64) backend.Queue

// Patience is how long a test waits for what must happen.
const Patience = 30 * time.Second

// Run runs the suite. Each test takes a namespace of its own.
func Run(t *testing.T, open Open) {
	t.Helper()
	for name, test := range map[string]func(*testing.T, backend.Queue){
		"a bundle stays until it is acknowledged":                 testAcknowledge,
		"a bundle waits until it is due":                          testDue,
		"the window is bounded in bundles":                        func(t *testing.T, q backend.Queue) { testWindow(t, q, backend.Window{Bundles: 3, Bytes: 1 << 20}) },
		"the window is bounded in bytes":                          func(t *testing.T, q backend.Queue) { testWindow(t, q, backend.Window{Bundles: 100, Bytes: 3000}) },
		"a full queue takes only replacements":                    testFull,
		"dead letters are paged and removed":                      testLetters,
		"the log is sorted by time":                               testLog,
		"scheduled tasks are no backlog, and a purge deletes all": testScheduledAndPurge,
		"a purge spares leased bundles":                           testPurgeSparesLeases,
		"a scan replaces bundles where they wait":                 testScan,
		"a scan sees leased bundles, but cannot replace them":     testScanSparesLeases,
		"erasures are kept apart from the notes":                  testErasures,
		"versions are forgotten unless they are kept for longer":  testForget,
		"a claim has one owner":                                   testClaims,
		"reservations follow each other":                          testReserve,
		"processes see each other":                                testAnnounce,
		"the history keeps blocks until they expire":              testHistory,
		"counts add up":                                           testCounts,
		"key versions only rise":                                  testVersions,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			q := open(name, 100_000)
			require.NoError(t, q.Check(t.Context()))
			test(t, q)
		})
	}
}

// Service has the characters that matter to a key or a statement.
const Service = `a {b}/c:'é' %`

// Bundle returns a bundle of three tasks and 1,000 bytes that starts with n.
func Bundle(n byte) *backend.Bundle {
	return &backend.Bundle{Service: Service, Data: append([]byte{n}, make([]byte, 999)...), Tasks: 3, Oldest: time.UnixMilli(1e12 + int64(n))}
}

// Put stores bundles, or fails the test.
func Put(t *testing.T, q backend.Queue, bundles ...*backend.Bundle) {
	t.Helper()
	rest, err := q.Put(t.Context(), bundles)
	require.NoError(t, err)
	require.Empty(t, rest)
}

// Purge purges Service, and returns the data of each bundle that it deleted.
func Purge(t *testing.T, q backend.Queue) (data [][]byte) {
	t.Helper()
	require.NoError(t, q.Purge(t.Context(), Service, func(b *backend.Bundle) {
		assert.Equal(t, 3, b.Tasks)
		data = append(data, b.Data)
	}))
	return data
}

// Account returns the account of Service.
func Account(t *testing.T, q backend.Queue) backend.Account {
	t.Helper()
	accounts, err := q.Accounts(t.Context())
	require.NoError(t, err)
	return accounts[Service]
}

// Offer is a bundle in a handler, which returns what is sent on Answer.
type Offer struct {
	*backend.Bundle
	Context context.Context
	Answer  chan error
}

// Consume runs a consumer of Service until stop is called or the test ends.
func Consume(t *testing.T, q backend.Queue, w backend.Window) (offers chan Offer, stop func()) {
	t.Helper()
	offers = make(chan Offer, 1000)
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		q.Consume(ctx, Service, w, func(ctx context.Context, b *backend.Bundle) error {
			o := Offer{b, ctx, make(chan error, 1)}
			offers <- o
			select {
			case err := <-o.Answer:
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return offers, stop
}

// Next waits for an offer.
func Next(t *testing.T, offers <-chan Offer) Offer {
	t.Helper()
	select {
	case o := <-offers:
		return o
	case <-time.After(Patience):
		require.FailNow(t, "no bundle was offered")
		return Offer{}
	}
}

// AwaitTasks waits until the queue holds so many tasks of Service.
func AwaitTasks(t *testing.T, q backend.Queue, n int64) {
	t.Helper()
	require.Eventually(t, func() bool {
		accounts, err := q.Accounts(t.Context())
		return err == nil && accounts[Service].Tasks == n
	}, Patience, 10*time.Millisecond)
}

// Wide is a window that no test fills.
var Wide = backend.Window{Bundles: 100, Bytes: 1 << 20}

func testAcknowledge(t *testing.T, q backend.Queue) {
	other := Bundle(9)
	other.Service = "other"
	Put(t, q, Bundle(1), Bundle(2), Bundle(3), other)
	a := Account(t, q)
	assert.Equal(t, []int64{9, 3000, Bundle(1).Oldest.UnixMilli()}, []int64{a.Tasks, a.Bytes, a.Oldest.UnixMilli()})

	offers, stop := Consume(t, q, Wide)
	for range 3 {
		o := Next(t, offers)
		want := Bundle(o.Data[0])
		want.Due = o.Due
		assert.Equal(t, want, o.Bundle)
		switch o.Data[0] {
		case 1:
			o.Answer <- nil
		case 2:
			o.Answer <- backend.ErrLater
		}
	}
	AwaitTasks(t, q, 6)
	time.Sleep(300 * time.Millisecond) // for ErrLater to be heard before the stop
	stop()
	assert.Equal(t, Bundle(2).Oldest, Account(t, q).Oldest)

	offers, stop = Consume(t, q, Wide)
	o := Next(t, offers)
	assert.Equal(t, byte(3), o.Data[0])
	o.Answer <- nil
	AwaitTasks(t, q, 3)
	stop()
	assert.Empty(t, offers)
}

func testDue(t *testing.T, q backend.Queue) {
	soon, late := Bundle(1), Bundle(2)
	soon.Due, late.Due = time.Now().Add(2*time.Second).Truncate(time.Second), time.Now().Add(time.Hour)
	Put(t, q, late, soon)
	offers, _ := Consume(t, q, Wide)
	assert.Equal(t, byte(1), Next(t, offers).Data[0])
	assert.False(t, time.Now().Before(soon.Due))
	assert.Equal(t, int64(6), Account(t, q).Tasks)
}

func testWindow(t *testing.T, q backend.Queue, w backend.Window) {
	offers, _ := Consume(t, q, w)
	var leased []Offer
	for i := range byte(3) {
		Put(t, q, Bundle(i))
		leased = append(leased, Next(t, offers))
	}
	time.Sleep(300 * time.Millisecond) // for a look that was already under way
	Put(t, q, Bundle(3))
	assert.Never(t, func() bool { return len(offers) > 0 }, 600*time.Millisecond, 10*time.Millisecond)
	leased[0].Answer <- nil
	assert.Equal(t, byte(3), Next(t, offers).Data[0])
}

func testFull(t *testing.T, q backend.Queue) {
	for range 100 {
		Put(t, q, Bundle(1))
	}
	refused, replacement, other := Bundle(2), Bundle(3), Bundle(4)
	replacement.Replaces, other.Service = true, "other"
	rest, err := q.Put(t.Context(), []*backend.Bundle{refused, replacement, other})
	require.ErrorIs(t, err, backend.ErrFull)
	assert.Equal(t, []*backend.Bundle{refused}, rest)
	assert.Equal(t, int64(303), Account(t, q).Tasks)
}

func testLetters(t *testing.T, q backend.Queue) {
	letters := make([]backend.Letter, 4)
	for i := range letters {
		letters[i] = backend.Letter{ID: backend.LetterID(time.Now().Add(time.Duration(2*i-1) * time.Hour)), Data: []byte{0, 0xff, byte(i)}}
	}
	trimmed, err := q.AddLetters(t.Context(), Service, append(letters, letters[1]))
	require.NoError(t, err)
	assert.Equal(t, backend.Trimmed{Expired: 1}, trimmed)

	page, err := q.Letters(t.Context(), Service, backend.LastID, 2)
	require.NoError(t, err)
	assert.Equal(t, []backend.Letter{letters[3], letters[2]}, page)
	page, err = q.Letters(t.Context(), Service, letters[2].ID, 2)
	require.NoError(t, err)
	assert.Equal(t, letters[1:2], page)

	n, err := q.Remove(t.Context(), Service, []string{letters[0].ID, letters[1].ID})
	require.NoError(t, err)
	assert.Equal(t, 1, n)
	assert.Equal(t, int64(2), Account(t, q).Letters)
}

// LettersAreBounded adds more letters than a service may keep.
func LettersAreBounded(t *testing.T, q backend.Queue) {
	t.Helper()
	expires, evicted := time.Now().Add(time.Hour), 0
	var first string
	for range backend.MaxLetters/1000 + 1 {
		letters := make([]backend.Letter, 1000)
		for i := range letters {
			expires = expires.Add(time.Millisecond)
			letters[i] = backend.Letter{ID: backend.LetterID(expires), Data: []byte("x")}
		}
		first = cmp.Or(first, letters[999].ID)
		trimmed, err := q.AddLetters(t.Context(), Service, letters)
		require.NoError(t, err)
		evicted += trimmed.Evicted
	}
	assert.Equal(t, 1000, evicted)
	assert.Equal(t, int64(backend.MaxLetters), Account(t, q).Letters)
	page, err := q.Letters(t.Context(), Service, first+backend.LastID, 1)
	require.NoError(t, err)
	assert.Empty(t, page, "the oldest went")
}

func testCounts(t *testing.T, q backend.Queue) {
	at := time.UnixMilli(1e12)
	for _, d := range []backend.Delta{
		{Writer: "a", Seq: 1, Counts: map[string]int64{"accepted": 2, "dead:it's": 1}, LastError: "503 'down'", LastErrorAt: at},
		{Writer: "a", Seq: 2, Counts: map[string]int64{"accepted": 1 << 40}},
		{Writer: "b", Seq: 2, Counts: map[string]int64{"accepted": 3}},
	} {
		d.Service = Service
		require.NoError(t, q.Add(t.Context(), d))
	}
	accounts, err := q.Accounts(t.Context())
	require.NoError(t, err)
	assert.Equal(t, map[string]backend.Account{Service: {
		Counts: map[string]int64{"accepted": 1<<40 + 5, "dead:it's": 1}, LastError: "503 'down'", LastErrorAt: at,
	}}, accounts, "and no other namespace shows")
}

func testVersions(t *testing.T, q backend.Queue) {
	version := time.Now().UnixMicro()
	_, err := q.Advance(t.Context(), Service, map[string]int64{"\x00{a}\xff": version, "b": version}, time.Hour)
	require.NoError(t, err)
	latest, err := q.Advance(t.Context(), Service, map[string]int64{"\x00{a}\xff": version - 1, "b": version + 1, "c": 5}, time.Hour)
	require.NoError(t, err)
	assert.Equal(t, map[string]int64{"\x00{a}\xff": version, "b": version + 1, "c": 5}, latest)
}
