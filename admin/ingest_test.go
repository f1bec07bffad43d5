package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/runner"
)

func ingestPurchase(order int) string {
	return fmt.Sprintf(`{"type":"purchase","currency":"EUR","order":{"id":%d,"total":"59.90"},"page":{"url":"https://shop.example/thanks"},`+
		`"visitor":{"email":"eleni@mail.example","user_agent":"Mozilla/5.0"},"items":[{"sku":411,"price":29.95,"quantity":2}]}`, order)
}

// ingestRig is the route in front of an app that only queues, for Meta alone.
type ingestRig struct {
	cfg     config.Config
	box     *sandbox.Sandbox
	app     *postlude.App
	handler *ingestHandler
	server  *httptest.Server
}

func newIngestRig(t *testing.T, adjust ...func(*config.Config)) *ingestRig {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	fakes, err := config.Load(box.Env())
	require.NoError(t, err)

	rig := &ingestRig{box: box, cfg: config.Config{
		Meta: fakes.Meta, DataDir: t.TempDir(), Logger: slog.New(slog.DiscardHandler),
		Runner: runner.Config{Mode: runner.ModeQueue},
	}}
	for _, adjust := range adjust {
		adjust(&rig.cfg)
	}
	rig.app = rig.open(t, rig.cfg)
	rig.handler = newIngest(rig.app, rig.cfg.Logger, Config{})
	// An app may well mount the route behind its middleware.
	rig.server = httptest.NewServer(rig.app.Middleware(rig.handler))
	t.Cleanup(rig.server.Close)
	return rig
}

func (*ingestRig) open(t *testing.T, cfg config.Config) *postlude.App {
	t.Helper()
	app, err := postlude.New(t.Context(), &cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, app.Shutdown(context.Background())) })
	return app
}

type ingestAnswer struct {
	Status   int
	Header   http.Header
	Accepted int
	Error    errorDetail
	Problems []ingest.Problem
}

func readIngestAnswer(t *testing.T, response *http.Response, err error) ingestAnswer {
	t.Helper()
	var answer ingestAnswer
	if assert.NoError(t, err) {
		defer response.Body.Close()
		assert.NoError(t, json.NewDecoder(response.Body).Decode(&answer))
		answer.Status, answer.Header = response.StatusCode, response.Header
	}
	return answer
}

// post sends body with the Content-Type that curl and PHP default to.
func (rig *ingestRig) post(t *testing.T, body string, header ...string) ingestAnswer {
	t.Helper()
	r, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, rig.server.URL, strings.NewReader(body))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	response, err := rig.server.Client().Do(r)
	return readIngestAnswer(t, response, err)
}

// begin starts a request whose body has the given length, and sends a part of it.
func (rig *ingestRig) begin(t *testing.T, length int, part string) (finish func() ingestAnswer) {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", rig.server.Listener.Addr().String())
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	_, err = fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s", length, part)
	require.NoError(t, err)
	return func() ingestAnswer {
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		return readIngestAnswer(t, response, err)
	}
}

// queued asks a second app, which sees only what is in the file.
func (rig *ingestRig) queued(t *testing.T) int {
	t.Helper()
	status, err := rig.open(t, rig.cfg).Runner.Status(t.Context())
	require.NoError(t, err)
	return int(status.Services[meta.Service].Tasks.Queued)
}

func TestIngestAnswersOnceEventsAreOnDisk(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	total := 0
	for body, want := range map[string]int{
		ingestPurchase(1): 1,
		"[" + ingestPurchase(2) + "," + ingestPurchase(3) + "]":   2,
		"\ufeff" + ingestPurchase(4) + "\r\n" + ingestPurchase(5): 2,
		"[]": 0,
	} {
		answer := rig.post(t, body)
		require.Equal(t, http.StatusAccepted, answer.Status, answer.Error)
		assert.Equal(t, want, answer.Accepted)
		total += want
		assert.Equal(t, total, rig.queued(t))
	}
}

func TestIngestKeepsThePosterApartFromTheShopper(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t, func(cfg *config.Config) { cfg.Runner.Mode = runner.ModeInline })
	answer := rig.post(t, ingestPurchase(1042), "Cookie", "_fbp=fb.1.1797840000000.482910375")
	require.Equal(t, http.StatusAccepted, answer.Status)

	require.Eventually(t, func() bool { return rig.box.Meta.Events.Total() > 0 }, time.Minute, 10*time.Millisecond)
	got := rig.box.Meta.Events.All()[0]
	assert.Equal(t, "order-1042", got.ID)
	assert.InDelta(t, 59.9, got.Value, 0)
	assert.NotContains(t, got.User, "client_ip_address")
	assert.NotContains(t, got.User, "fbp")
	assert.Empty(t, rig.box.Problems())
}

func TestIngestTakesRequestsThatArriveTogether(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	var posts sync.WaitGroup
	for order := 1; order <= 50; order++ {
		posts.Go(func() { assert.Equal(t, http.StatusAccepted, rig.post(t, ingestPurchase(order)).Status) })
	}
	posts.Wait()
	assert.Equal(t, 50, rig.queued(t))
}

func TestIngestAcceptsNothingIfAnEventIsWrong(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	answer := rig.post(t, ingestPurchase(1)+"\n"+`{"type":"purchase","currency":"EUR"}`+"\n\n"+`{"type":"login","colour":"red"}`)

	assert.Equal(t, http.StatusBadRequest, answer.Status)
	assert.Equal(t, "invalid_events", answer.Error.Code)
	assert.Equal(t, []ingest.Problem{
		{Index: 1, Line: 2, Field: "order.id", Message: "is required for a purchase"},
		{Index: 2, Line: 4, Field: "colour", Message: "is not a known field"},
	}, answer.Problems)
	assert.Len(t, rig.post(t, strings.Repeat("{}", 5000)).Problems, maxIngestProblems)
	assert.Zero(t, rig.queued(t))
}

func TestIngestRefusals(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	good := ingestPurchase(1)
	// Within the limit on an event, but past the one on a task.
	heavy := strings.Replace(ingestPurchase(2), `"items":[`, `"items":[`+strings.Repeat(`{"sku":"`+strings.Repeat("x", 256)+`"},`, 999), 1)
	tests := []struct {
		body   string
		header []string
		status int
		code   string
	}{
		{good, []string{"Origin", "https://elsewhere.example"}, http.StatusForbidden, "browser"},
		{good, []string{"Origin", "null"}, http.StatusForbidden, "browser"},
		{good, []string{"Sec-Fetch-Site", "same-origin"}, http.StatusForbidden, "browser"},
		{good, []string{"Content-Encoding", "br"}, http.StatusUnsupportedMediaType, "unsupported_encoding"},
		{good, []string{"Content-Encoding", "gzip"}, http.StatusBadRequest, "invalid_gzip"},
		{" \n", nil, http.StatusBadRequest, "invalid_events"},
		{"type=login", nil, http.StatusBadRequest, "invalid_events"},
		{strings.Repeat(`{"type":"login"}`, maxIngestEvents+1), nil, http.StatusRequestEntityTooLarge, "too_many_events"},
		{strings.Repeat(`{"type":"view_item","items":[`+strings.Repeat(`{"sku":1},`, 999)+`{"sku":1}]}`, 51), nil, http.StatusRequestEntityTooLarge, "too_many_events"},
		{good + heavy, nil, http.StatusRequestEntityTooLarge, "too_large"},
	}
	for _, test := range tests {
		answer := rig.post(t, test.body, test.header...)
		assert.Equal(t, test.status, answer.Status, test.code)
		assert.Equal(t, test.code, answer.Error.Code)
	}
	require.NoError(t, rig.app.Shutdown(t.Context()))
	assert.Zero(t, rig.queued(t))
}

func TestIngestLimitsTheBody(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	full := ingestPurchase(1)
	full += strings.Repeat(" ", maxIngestBody-len(full))
	assert.Equal(t, http.StatusAccepted, rig.post(t, full).Status)

	assert.Equal(t, http.StatusRequestEntityTooLarge, rig.begin(t, maxIngestBody+1, "")().Status, "refused unread")

	w := httptest.NewRecorder()
	rig.handler.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", io.MultiReader(strings.NewReader(full+" "))))
	assert.Equal(t, http.StatusRequestEntityTooLarge, w.Code, "with no stated length")
	assert.True(t, rig.handler.bodies.room.TryAcquire(sharedBodyBytes), "all room is given back")
}

func TestIngestIsUnavailableWithoutAPlaceForEvents(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t, func(cfg *config.Config) { cfg.Runner.Mode, cfg.DataDir = runner.ModeInline, "" })
	answer := rig.post(t, ingestPurchase(1))
	assert.Equal(t, http.StatusServiceUnavailable, answer.Status)
	assert.NotEmpty(t, answer.Header.Get("Retry-After"))

	require.NoError(t, rig.app.Shutdown(t.Context()))
	assert.Zero(t, rig.box.Meta.Events.Total(), "the client will send it again")
	assert.Equal(t, http.StatusServiceUnavailable, rig.post(t, ingestPurchase(1)).Status)
}

func TestIngestCutsOffASlowClient(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	rig.handler.bodies.timeout = 50 * time.Millisecond
	assert.Equal(t, http.StatusRequestTimeout, rig.begin(t, 1000, ingestPurchase(1))().Status)
	assert.Zero(t, rig.queued(t))
}

func TestIngestTakesSingleEventsWhileUploadsStall(t *testing.T) {
	t.Parallel()
	rig := newIngestRig(t)
	room := semaphore.NewWeighted(0) // as if stalled uploads held all of it
	rig.handler.bodies.room, rig.handler.bodies.timeout = room, time.Minute
	for range 20 {
		rig.begin(t, maxIngestBody, "[")
	}

	assert.Equal(t, "busy", rig.post(t, ingestPurchase(1)+strings.Repeat(" ", smallBody)).Error.Code)
	assert.Equal(t, http.StatusAccepted, rig.post(t, ingestPurchase(2)).Status)
}
