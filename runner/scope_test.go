package runner_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

func TestNeitherTheResponseNorTheNextRequestWaits(t *testing.T) {
	t.Parallel()
	for _, proto := range []string{"HTTP/1.1", "HTTP/2.0"} {
		t.Run(proto, func(t *testing.T) {
			t.Parallel()
			p := start(t, setup{Config: runner.Config{Budget: 2 * time.Minute}})
			release := make(chan struct{})
			server := httptest.NewUnstartedServer(p.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				var returned atomic.Bool
				defer returned.Store(true)
				assert.NoError(t, p.Defer(r.Context(), "slow", func(context.Context) error {
					assert.True(t, returned.Load())
					<-release
					return nil
				}, runner.MaxCost(time.Minute)))
				fmt.Fprint(w, r.Proto, " ", r.RemoteAddr)
			})))
			server.EnableHTTP2 = proto == "HTTP/2.0"
			server.StartTLS()
			defer server.Close()

			first, second := get(t, server, "/"), get(t, server, "/")
			assert.Contains(t, first, proto)
			assert.Equal(t, first, second, "the same connection")
			assert.Equal(t, runner.Counts{Accepted: 2, InFlight: 2}, p.statusOf(runner.Functions).Tasks)
			close(release)
			require.NoError(t, p.Flush(t.Context()))
			assert.Equal(t, runner.Counts{Accepted: 2, Delivered: 2}, p.statusOf(runner.Functions).Tasks)
		})
	}
}

func get(t *testing.T, server *httptest.Server, path string) string {
	t.Helper()
	resp, err := server.Client().Get(server.URL + path)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return string(body)
}

func TestTheMiddlewareChangesNothingOnTheWire(t *testing.T) {
	t.Parallel()
	p := start(t, setup{})
	for name, handler := range map[string]http.HandlerFunc{
		"no WriteHeader": func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<p>hello") },
		"103 then 500": func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusInternalServerError)
		},
		"event stream": func(w http.ResponseWriter, _ *http.Request) {
			c := http.NewResponseController(w)
			fmt.Fprint(w, "data: 1\n\n")
			fmt.Fprint(w, c.Flush(), c.SetWriteDeadline(time.Now().Add(time.Minute)), c.EnableFullDuplex())
		},
		"upgrade": func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); assert.NoError(t, err) {
				fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\n\r\nraw")
				conn.Close()
			}
		},
	} {
		plain := rawAnswer(t, handler)
		assert.Contains(t, plain, "HTTP/1.1 ", name)
		assert.Equal(t, plain, rawAnswer(t, p.Middleware(handler)), name)
	}
}

func rawAnswer(t *testing.T, h http.Handler) string {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Date"] = nil
		h.ServeHTTP(w, r)
	}))
	defer server.Close()
	conn, err := net.Dial("tcp", server.Listener.Addr().String())
	require.NoError(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: shop\r\nConnection: close\r\n\r\n")
	answer, err := io.ReadAll(conn)
	require.NoError(t, err)
	return string(answer)
}

func TestTasksRunAfterAPanicWhichPassesOn(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		h := p.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			assert.NoError(t, p.lane.Defer(r.Context(), "a"))
			panic("boom")
		}))
		assert.PanicsWithValue(t, "boom", func() { h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)) })
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, []string{"a"}, p.vendor.taken())
	})
}

func TestOuterCodeStillSeesTheRouteAndTheUpload(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		mux := http.NewServeMux()
		mux.HandleFunc("POST /upload/{id}", func(_ http.ResponseWriter, r *http.Request) { assert.NoError(t, r.ParseMultipartForm(1)) })
		req := httptest.NewRequest(http.MethodPost, "/upload/7", strings.NewReader("--b--\r\n"))
		req.Header.Set("Content-Type", "multipart/form-data; boundary=b")
		p.Middleware(mux).ServeHTTP(httptest.NewRecorder(), req)
		assert.Equal(t, "POST /upload/{id}", req.Pattern)
		assert.NotNil(t, req.MultipartForm)
	})
}

func TestDiscardDropsWhatIsPendingButNotWhatFollows(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		ctx, end := p.Begin(t.Context())
		require.NoError(t, p.lane.Defer(ctx, "rolled back"))
		runner.Discard(ctx)
		require.NoError(t, p.lane.Defer(ctx, "error page"))
		end()
		end()
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, []string{"error page"}, p.vendor.taken())
		assert.Equal(t, map[string]int64{"discarded": 1}, p.status().Dropped)
	})
}

func TestScopesOfTwoRunnersNest(t *testing.T) {
	bubble(t, func(t *testing.T) {
		outer, inner := start(t, setup{}), start(t, setup{})
		ctx, endOuter := outer.Begin(t.Context())
		ctx, endInner := inner.Begin(ctx)
		require.NoError(t, outer.lane.Defer(ctx, "a"))
		endInner()
		synctest.Wait()
		assert.Empty(t, outer.vendor.taken())
		endOuter()
		synctest.Wait()
		assert.Equal(t, []string{"a"}, outer.vendor.taken())
	})
}

func TestAScopeIsBounded(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		ctx, end := p.Begin(t.Context())
		defer end()
		for range 100_000 {
			require.NoError(t, p.lane.Defer(ctx, ""))
		}
		require.ErrorIs(t, p.lane.Defer(ctx, ""), runner.ErrLimit)
		runner.Discard(ctx)
	})
}
