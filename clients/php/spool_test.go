package php

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// view tracks the view of a page with that title.
func view(title, options string) string {
	return fmt.Sprintf(`client(%s)->track(['type' => 'page_view', 'page' => ['title' => '%s'], 'visitor' => ['id' => 'v']]);`, options, title)
}

func (w *worker) drain() {
	w.fail(nil)
	require.Eventually(w.t, func() bool { w.endPauses(); w.run(`client();`); return w.waiting() == nil }, patience, glance)
}

// loseAnswer is a fault that takes the post.
func (w *worker) loseAnswer(_ http.ResponseWriter, r *http.Request) {
	w.routes.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

func TestPostsWaitForTheWorkerInOrder(t *testing.T) {
	w := newWorker(t)
	answer := func(status int) http.HandlerFunc {
		return func(out http.ResponseWriter, _ *http.Request) { out.WriteHeader(status) }
	}
	var want []string
	for i, fault := range []http.HandlerFunc{hang, answer(503), answer(401), answer(404), answer(502), answer(200)} {
		w.fail(fault)
		w.endPauses()
		want = append(want, fmt.Sprint("page ", i))
		options := ""
		if i == 0 {
			options = "timeout: 0.2"
		}
		_, log := w.run(view(want[i], options))
		assert.Contains(t, log, "postlude: ")
	}
	for _, name := range append(w.waiting(), w.spool) {
		info, err := os.Stat(name)
		require.NoError(t, err)
		assert.Zero(t, info.Mode().Perm()&0o077, name)
	}
	w.drain()
	assert.Equal(t, want, w.lines("event.page.title"))
	assert.Len(t, w.allPosts(), 2, "those that were never tried share a post")
	assert.NoFileExists(t, filepath.Join(w.spool, "silent"))
	assert.NoFileExists(t, filepath.Join(w.spool, "paused"))
}

func TestAPostWhoseAnswerWasLostIsTakenOnce(t *testing.T) {
	w := newWorker(t)
	w.fail(w.loseAnswer)
	w.run(view("first", ""))
	require.Len(t, w.waiting(), 1)
	w.drain()
	w.run(view("second", ""))
	entries := await(t, w.fakes.Matomo.Entries, 2)
	assert.Equal(t, "second", entries[1].Params.Get("action_name"))
}

func TestManyProcessesShareTheSpool(t *testing.T) {
	w := newWorker(t, "APP_MATOMO_ENABLED=false")
	const processes, each = 6, 150
	var posts atomic.Int64
	w.fail(func(out http.ResponseWriter, _ *http.Request) {
		posts.Add(1)
		out.WriteHeader(http.StatusServiceUnavailable)
	})
	var running sync.WaitGroup
	for p := range processes {
		running.Go(func() {
			w.run(fmt.Sprintf(`$client = client();
				for ($i = 0; $i < %d; $i++) {
					$client->track(['type' => 'login', 'id' => "%d-$i", 'query' => str_repeat('x', 500)]);
					$client->flush();
				}`, each, p))
		})
	}
	running.Wait()
	assert.Less(t, posts.Load(), int64(each), "a worker that failed is left alone for a while")
	w.fail(nil)
	for range processes {
		running.Go(func() { w.run(`client();`) })
	}
	running.Wait()
	require.Eventually(t, func() bool { w.run(`client();`); return w.waiting() == nil }, patience, glance)
	ids := w.lines("event.id")
	assert.Len(t, ids, processes*each)
	assert.Len(t, slices.Compact(slices.Sorted(slices.Values(ids))), processes*each)
}

func TestAFullSpoolRefusesAndStillDrains(t *testing.T) {
	w := newWorker(t)
	require.NoError(t, os.Mkdir(w.spool, 0o700))
	for i := range 2000 {
		require.NoError(t, os.WriteFile(filepath.Join(w.spool, fmt.Sprint(i, ".refused")), nil, 0o600))
	}
	full := strings.Repeat("\n", 128<<10) + `{"event":{"type":"login"}}` + "\n" + `{"event":{"type":"torn`
	require.NoError(t, os.WriteFile(filepath.Join(w.spool, "open.jsonl"), []byte(full), 0o600))
	_, log := w.run(view("lost", ""), noWorker(t))
	assert.Contains(t, log, "it is full")
	assert.Contains(t, log, "lost, 1 in all")

	w.fail(nil)
	require.Eventually(t, func() bool { w.run(view("later", "")); return w.waiting() == nil }, patience, glance)
	assert.Subset(t, w.lines("event.type"), []string{"page_view", "login"})
}

func TestAPostThatIsTooLargeHoldsUpNoOther(t *testing.T) {
	w := newWorker(t)
	w.fail(func(out http.ResponseWriter, _ *http.Request) { out.WriteHeader(http.StatusRequestEntityTooLarge) })
	_, log := w.run(view("large", ""))
	assert.Contains(t, log, "set aside")
	kept, _ := filepath.Glob(filepath.Join(w.spool, "*.refused"))
	assert.Len(t, kept, 1)
	assert.Empty(t, w.waiting())
}

func TestTheDefaultSpoolIsUsedOnlyIfItIsPrivate(t *testing.T) {
	w := newWorker(t)
	temp, down := t.TempDir(), noWorker(t)
	run := func() string {
		_, log := w.run(view("a", ""), down, "POSTLUDE_SPOOL=", "TMPDIR="+temp)
		return log
	}
	assert.NotContains(t, run(), "lost")
	posts, _ := filepath.Glob(filepath.Join(temp, "postlude-*", "*.jsonl"))
	require.Len(t, posts, 1)
	require.NoError(t, os.Chmod(filepath.Dir(posts[0]), 0o777))
	assert.Contains(t, run(), "cannot be used")

	_, log := w.run(view("no spool", ""), "POSTLUDE_SPOOL="+filepath.Join(posts[0], "not a folder"))
	assert.Empty(t, log)
	assert.Equal(t, []string{"no spool"}, w.lines("event.page.title"))
}

func TestASpoolOfTheFirstFormIsSent(t *testing.T) {
	w := newWorker(t)
	require.NoError(t, os.CopyFS(w.spool, os.DirFS("testdata/spool-v1")))
	w.drain()
	assert.Equal(t, []string{"page_view", "purchase", "login", "page_view", "purchase"}, w.lines("event.type"))
	assert.Equal(t, []string{"matomo", "matomo", "matomo"}, w.lines("only"), "Matomo's part of the others follows its older line")
	assert.Equal(t, []string{"crm"}, w.lines("task.service"))
}

func TestUnderFPMThePageAndItsSessionDoNotWaitForThePost(t *testing.T) {
	w := newWorker(t)
	site := testserver.PHPFPM(t, w.script(`session_start(); ob_start(); echo $_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1;`+view("a", "timeout: 3600")), w.env())
	arrived, release := make(chan bool, 2), make(chan bool)
	defer close(release)
	w.fail(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		arrived <- true
		select {
		case <-release:
		case <-time.After(patience):
			t.Error("the page waited")
		}
	})
	for _, want := range []string{"1", "2"} {
		page, _ := get(t, site, "Cookie: PHPSESSID=0123456789abcdefghijklmnop")
		assert.Equal(t, want, page)
		<-arrived
	}
}

func TestAFullQueueHoldsBackOnlyItsOwnService(t *testing.T) {
	vars, calls := newCRM(t)
	w := newWorker(t, append(vars, "APP_DEFERRED_TASK_MAX_QUEUE_MB=1", "APP_CRM_ORDERED=true")...)
	crm, err := w.app.Breakers.Get("crm")
	require.NoError(t, err)
	require.NoError(t, crm.ForceOpen(t.Context(), "test", ""))
	w.run(`$client = client();
		for ($i = 0; $i < 8; $i++) {
			$client->defer('crm', base64_encode(random_bytes(180_000)), ['path' => "large-$i", 'order_key' => 'o']);
		}`)
	require.NotEmpty(t, w.waiting(), "the queue is full")

	// The answer to the first page is lost, and with it the news of what was left.
	w.fail(w.loseAnswer)
	const task = `$client->defer('crm', '', ['path' => '%s', 'key' => '%[1]s', 'order_key' => 'o']);`
	page := func(title, code string) {
		w.run(`$client = client();` + code + strings.Replace(view(title, ""), "client()", "$client", 1))
	}
	page("first", fmt.Sprintf(task, "small"))
	w.fail(nil)
	page("second", fmt.Sprintf(task, "cancelled"))
	page("third", `$client->cancel('crm', 'cancelled');`+fmt.Sprintf(task, "last"))
	await(t, w.fakes.Matomo.Entries, 3)

	require.NoError(t, crm.Release(t.Context(), "test", ""))
	w.drain()
	var paths []string
	for !slices.Contains(paths, "/last") {
		path, _, _ := strings.Cut(<-calls, " ")
		paths = append(paths, path)
	}
	assert.Equal(t, "/large-0 /large-1 /large-2 /large-3 /large-4 /large-5 /large-6 /large-7 /small /last", strings.Join(paths, " "))
	require.NoError(t, w.app.Runner.Flush(t.Context()))
	assert.Empty(t, calls)
	assert.Equal(t, 3, w.fakes.Matomo.Entries.Total())
	status, err := w.app.Runner.Status(t.Context())
	require.NoError(t, err)
	assert.NotContains(t, fmt.Sprint(status.Services["crm"]), "not_stored", "what the shop keeps does not count as lost")
}

func TestTheSpoolLeavesOtherFilesAlone(t *testing.T) {
	w := newWorker(t)
	log := filepath.Join(w.spool, "2026-12-21.jsonl")
	require.NoError(t, os.Mkdir(w.spool, 0o700))
	require.NoError(t, os.WriteFile(log, []byte("{}"), 0o600))
	w.runQuietly(`client();`)
	assert.Empty(t, w.allPosts())
	assert.FileExists(t, log)
}

// PHP-FPM and Apache change the directory before a page's shutdown functions.
func TestARelativeSpoolStaysWhereItWas(t *testing.T) {
	w := newWorker(t)
	w.run(fmt.Sprintf(`chdir('%s'); %s chdir('%s');`, filepath.Dir(w.spool), view("a", "spool: 'spool'"), t.TempDir()), noWorker(t))
	assert.Len(t, w.waiting(), 1)
}

func TestAFullDiskDoublesNothing(t *testing.T) {
	w := newWorker(t)
	w.needs("pcntl", "posix")
	w.run(view("first", ""), noWorker(t))
	w.fail(nil)
	_, log := w.run(`pcntl_signal(SIGXFSZ, SIG_IGN); posix_setrlimit(POSIX_RLIMIT_FSIZE, 1000, 1000);
		$client = client();
		$client->track(['type' => 'login', 'page' => ['title' => 'fits']]);
		$client->track(['type' => 'login', 'page' => ['title' => 'does not fit'], 'query' => str_repeat('x', 1000)]);`)
	assert.Contains(t, log, "its disk is full")
	titles := w.lines("event.page.title")
	w.drain()
	assert.ElementsMatch(t, []string{"first", "fits", "does not fit"}, append(titles, w.lines("event.page.title")...))
}

func TestAForkedProcessLeavesItsParentsEvents(t *testing.T) {
	w := newWorker(t)
	w.needs("pcntl", "posix")
	w.runQuietly(`$client = client();
		$client->track(['type' => 'sign_up']);
		pcntl_fork() ? pcntl_wait($status) : $client->track(['type' => 'login']);`)
	assert.Equal(t, []string{"login", "sign_up"}, w.lines("event.type"))
}

func TestAHostThatDisablesFunctionsLosesNothing(t *testing.T) {
	w := newWorker(t)
	for _, disabled := range []string{"getmypid,ignore_user_abort,posix_geteuid", "stream_socket_client"} {
		get(t, testserver.PHPServer(t, w.script(view(disabled, "")), w.env(), "disable_functions="+disabled))
	}
	assert.Len(t, w.allPosts(), 1)
	assert.Len(t, w.waiting(), 1)
}
