package php

import (
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func TestGuardOpensForEveryProcess(t *testing.T) {
	w := newWorker(t)
	const failing = `try { client()->guard('payment', fn () => throw new LogicException('down')); } catch (Exception $e) { echo $e::class; }`
	for _, want := range []string{"LogicException", "LogicException", "LogicException", `Postlude\CircuitOpen`} {
		assert.Equal(t, want, w.runQuietly(failing))
	}
	assert.Equal(t, `[false,"strlen","payment 1"]`, w.runQuietly(`echo json_encode(array_map(
		fn ($fallback) => client()->guard('payment', fn () => 'called', $fallback),
		[false, 'strlen', fn (Postlude\CircuitOpen $open) => "$open->breaker " . ($open->retryAfter > 400)],
	));`))
	output, _ := w.run(failing, noWorker(t))
	assert.Equal(t, "LogicException", output, "with no worker, it makes the call")
}

func TestHowAGuardedCallCounts(t *testing.T) {
	w := newWorker(t, "APP_CB_PAYMENT_THRESHOLD=99")
	payment, err := w.app.Breakers.Get("payment")
	require.NoError(t, err)
	for _, step := range []struct {
		arguments string
		failures  int
	}{
		{`fn () => new Response(503)`, 1},
		{`fn () => throw new Refusal(new Response(429))`, 2},
		{`fn () => throw new Refusal(null)`, 3},
		{`fn () => throw new Postlude\CircuitOpen('other', 1)`, 3},
		{`fn () => false, judge: fn ($result) => $result === false ? 'failure' : null`, 4},
		{`fn () => new Response(null)`, 5},
		{`fn () => exit`, 5},
		{`fn () => throw new Refusal(new Response(402))`, 0},
		{`fn () => false`, 0},
	} {
		w.runQuietly(`
			class Response { function __construct(private ?int $code) {} function getStatusCode(): int { return $this->code; } }
			class Refusal extends Exception { function __construct(private ?Response $r) {} function getResponse() { return $this->r; } }
			try { client()->guard('payment', ` + step.arguments + `); } catch (Exception) {}`)
		assert.Equal(t, step.failures, payment.Status().Failures, step.arguments)
	}
}

func TestAdsAreLookedUpAndReported(t *testing.T) {
	w := newWorker(t)
	// So many that the answer comes in chunks.
	const ads = `$client = client(session: 'secret');
		$answer = $client->lookup('project_agora', 'ads', ['placement' => 'banner-home', 'count' => 1, 'content_standard_id' => 'c', 'slot_ids' => range(1, 20)]);
		echo count($answer['banners']), $answer['error'];`
	assert.Equal(t, "20", w.runQuietly(ads+`$client->impression($answer['banners'][0]['id']); $client->click($answer['banners'][0]['id']);`))
	assert.Equal(t, await(t, w.fakes.ProjectAgora.Impressions, 1), await(t, w.fakes.ProjectAgora.Clicks, 1))
	assert.Empty(t, w.fakes.Problems())

	require.Eventually(t, func() bool { // Their successes must not come between the failures.
		status, err := w.app.Runner.Status(t.Context())
		return err == nil && status.Services["project_agora"].Tasks.Delivered == 2
	}, patience, glance)
	w.fakes.ProjectAgora.SetFault(sandbox.ServerError)
	assert.Equal(t, "0failed0failed0failed0CIRCUIT-OPEN", w.runQuietly(strings.Repeat(ads, 4)))
}

func TestPagesLeaveASilentWorkerAlone(t *testing.T) {
	w := newWorker(t)
	var asked atomic.Int64
	w.fail(func(out http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/v1/deferred" {
			asked.Add(1)
		}
		hang(out, r)
	})
	const page = `echo $client->lookup('project_agora', 'ads', ['placement' => 'sponsoredproducts', 'count' => 1])['error'], $client->guard('payment', fn () => ' paid ');`
	output, _ := w.run(`$client = client(timeout: 0.2);` + page + page)
	assert.Equal(t, "no_worker paid no_worker paid ", output)
	assert.LessOrEqual(t, asked.Load(), int64(1))

	w.fail(nil)
	assert.Equal(t, "no_worker paid ", w.runQuietly(`$client = client();`+page), "it finds the worker after this page")
	assert.Equal(t, " paid ", w.runQuietly(`$client = client();`+page))
}

func TestAKeptSocketNeverGivesAnotherRequestsAnswer(t *testing.T) {
	w := newWorker(t)
	// The first page dies with a result's answer unread, and neither shutdown functions nor destructors follow.
	site := testserver.PHPServer(t, w.script(`
		register_shutdown_function(fn () => isset($_GET['die']) && exit);
		[$one, $other] = [client(), client()];
		echo $one->guard('payment', fn () => 'paid '), $other->guard('payment', fn () => 'paid ');
		echo count($one->lookup('project_agora', 'ads', ['placement' => 'sponsoredproducts', 'count' => 2])['products']);
		$one->guard('payment', fn () => true);
		isset($_GET['die']) && str_repeat('x', 1 << 30);`), w.env(), "memory_limit=16M", "display_errors=1")
	page, _ := get(t, site+"/?die")
	require.Contains(t, page, "Fatal error")
	for range 2 {
		page, _ = get(t, site)
		assert.Equal(t, "paid paid 2", page)
	}
	assert.EqualValues(t, 2, w.connections.Load(), "pages share one, until one dies")
}

func TestAWorkerBehindTLSAndAPrefix(t *testing.T) {
	w := newWorker(t)
	server := httptest.NewTLSServer(http.StripPrefix("/ops", w))
	defer server.Close()
	authority := filepath.Join(t.TempDir(), "authority.pem")
	require.NoError(t, os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	page, url := `client()->guard('payment', fn () => true);`+view("a", ""), "POSTLUDE_URL="+server.URL+"/ops/"
	_, log := w.run(page, url, "SSL_CERT_FILE="+authority)
	assert.Empty(t, log)
	_, log = w.run(page, url)
	assert.Contains(t, log, "no answer", "an unknown certificate is refused")
	assert.Len(t, w.allPosts(), 1)
}
