package storetest_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/httpguard"
)

// childVariable turns this test binary into a process of the fleet.
const childVariable = "STORETEST_ORDER"

// A childSpec tells such a process what to do.
type childSpec struct {
	Store    address
	Vendor   string
	Calls    int
	ProbeTTL time.Duration
}

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) == "" {
		os.Exit(m.Run())
	}
	if err := runChild(os.Getenv(childVariable)); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

// runChild prints the breaker's state, waits for the end of its input, then makes
// all its calls at once and prints what became of each.
func runChild(text string) error {
	var o childSpec
	if err := json.Unmarshal([]byte(text), &o); err != nil {
		return err
	}
	store, connection, err := o.Store.connect()
	if err != nil {
		return err
	}
	defer connection.Close()
	r, err := newRegistry(store, breaker.Settings{ProbeTTL: o.ProbeTTL})
	if err != nil {
		return err
	}
	b, err := r.Get("api")
	if err != nil {
		return err
	}
	fmt.Println(b.Status().State)
	if _, err := io.ReadAll(os.Stdin); err != nil {
		return err
	}

	client := &http.Client{Transport: httpguard.New(b, httpguard.Config{})}
	var calls sync.WaitGroup
	for range o.Calls {
		calls.Go(func() {
			resp, err := client.Get(o.Vendor)
			switch {
			case errors.Is(err, breaker.ErrOpen):
				fmt.Println("refused")
			case err != nil:
				fmt.Println(err)
			default:
				resp.Body.Close()
				fmt.Println("answered")
			}
		})
	}
	calls.Wait()
	return r.Close()
}

type process struct {
	*os.Process
	start io.Closer
}

// spawn starts a process whose lines of output go to output.
func spawn(t *testing.T, o childSpec, output chan<- string) process {
	t.Helper()
	text, err := json.Marshal(o)
	require.NoError(t, err)
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self)
	cmd.Env, cmd.Stderr = append(os.Environ(), childVariable+"="+string(text)), os.Stderr
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())

	var reader sync.WaitGroup
	reader.Go(func() {
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			output <- lines.Text()
		}
		_ = cmd.Wait() // it may have been killed
	})
	t.Cleanup(reader.Wait)
	return process{cmd.Process, stdin}
}

func hear(t *testing.T, output <-chan string, times int, want string) {
	t.Helper()
	for i := range times {
		select {
		case line := <-output:
			require.Equal(t, want, line)
		case <-time.After(waitTimeout):
			t.Fatalf("heard %q %d times, want %d", want, i, times)
		}
	}
}

// A slowVendor answers nobody until it is released.
type slowVendor struct {
	url      string
	requests atomic.Int64
	release  func()
}

func startVendor(t *testing.T) *slowVendor {
	t.Helper()
	held, release := context.WithCancel(t.Context())
	v := &slowVendor{release: release}
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		v.requests.Add(1)
		<-held.Done()
	}))
	t.Cleanup(server.Close)
	v.url = server.URL
	return v
}

var errDown = errors.New("down")

// cooledDown returns a breaker that has tripped and awaits its probe.
func cooledDown(t *testing.T, store address) *breaker.Breaker {
	t.Helper()
	b := join(t, store, breaker.Settings{Threshold: 1})
	require.ErrorIs(t, b.Do(t.Context(), func(context.Context) error { return errDown }), errDown)
	require.Eventually(t, func() bool { return b.Status().OpensFor == 0 }, waitTimeout, time.Millisecond)
	time.Sleep(100 * time.Millisecond) // each process has its own estimate of the store's clock
	return b
}

func raceForTheProbe(t *testing.T, store address) {
	t.Helper()
	const processes, calls = 8, 25
	b, vendor := cooledDown(t, store), startVendor(t)
	output := make(chan string, 2*processes*calls)
	var fleet []process
	for range processes {
		fleet = append(fleet, spawn(t, childSpec{Store: store, Vendor: vendor.url, Calls: calls, ProbeTTL: time.Hour}, output))
	}
	hear(t, output, processes, "half-open")

	for _, p := range fleet {
		p.start.Close()
	}
	hear(t, output, processes*calls-1, "refused")
	vendor.release()
	hear(t, output, 1, "answered")
	assert.Equal(t, int64(1), vendor.requests.Load())
	require.Eventually(t, func() bool { return b.Status().State == breaker.Closed }, waitTimeout, 5*time.Millisecond)
}

func outliveTheProber(t *testing.T, store address) {
	t.Helper()
	for _, kill := range []bool{true, false} {
		store = store.fresh()
		b, vendor := cooledDown(t, store), startVendor(t)
		output := make(chan string, 10)
		prober := spawn(t, childSpec{Store: store, Vendor: vendor.url, Calls: 1, ProbeTTL: 300 * time.Millisecond}, output)
		hear(t, output, 1, "half-open")
		prober.start.Close()
		require.Eventually(t, func() bool { return vendor.requests.Load() == 1 }, waitTimeout, time.Millisecond)
		if kill {
			require.NoError(t, prober.Kill())
		}

		require.Eventually(t, func() bool {
			return b.Do(t.Context(), func(context.Context) error { return nil }) == nil
		}, waitTimeout, 5*time.Millisecond)
		assert.Equal(t, breaker.Closed, b.Status().State)
	}
}
