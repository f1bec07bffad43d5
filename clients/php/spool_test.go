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
	require.Eventually(w.t, func() bool { w.run(`client();`); return w.waiting() == nil }, patience, glance)
}

func TestPostsWaitForTheWorkerInOrder(t *testing.T) {
	w := newWorker(t)
	answer := func(status int) http.HandlerFunc {
		return func(out http.ResponseWriter, _ *http.Request) { out.WriteHeader(status) }
	}
	var want []string
	for i, fault := range []http.HandlerFunc{hang, answer(503), answer(401), answer(404), answer(502), answer(200)} {
		w.fail(nil)
		w.fail(fault)
		want = append(want, fmt.Sprint("page ", i))
		_, log := w.run(view(want[i], "timeout: 0.2"))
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
	w.fail(func(_ http.ResponseWriter, r *http.Request) {
		w.routes.ServeHTTP(httptest.NewRecorder(), r)
		panic(http.ErrAbortHandler)
	})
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
	assert.Equal(t, []string{"page_view", "purchase"}, w.lines("event.type"))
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
