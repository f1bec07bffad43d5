//go:build unix

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// The shop waits for the worker and the provider as long as nginx does, so that a busy
// machine does not look like an outage. A step that makes one of them hang shortens that.
const (
	longTimeout     = time.Minute
	workerTimeout   = 3 * time.Second
	providerTimeout = 2 * time.Second
)

// beforeEachPage sets the step's timeouts, and keeps what is logged while the shopper waits apart from the rest.
const beforeEachPage = `<?php
putenv('SHOP_WORKER_TIMEOUT=%v');
putenv('SHOP_PROVIDER_TIMEOUT=%v');
register_shutdown_function(fn () => ini_set('error_log', __DIR__ . '/after.log'));
`

// A phpShop is examples/php-shop under nginx and PHP-FPM, with a worker, a real Matomo and the other vendors' fakes.
type phpShop struct {
	t          *testing.T
	url, spool string
	dir        string // has PHP's logs, and beforeEachPage
	matomo     *testserver.MatomoServer
	fakes      *sandbox.Sandbox
	worker     *process
	vars       map[string]string

	providerHangs    atomic.Bool
	providerBack     chan struct{}
	providerCalls    atomic.Int64
	visitors         atomic.Int64
	views, orders    atomic.Int64 // those that Matomo should have
	pages, slowPages atomic.Int64
}

func openPHPShop(t *testing.T) *phpShop {
	t.Helper()
	s := &phpShop{t: t, spool: t.TempDir(), dir: t.TempDir(), providerBack: make(chan struct{}), matomo: testserver.Matomo(t)}
	var err error
	s.fakes, err = sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { s.fakes.Close() })
	s.vars = s.fakes.Env()
	for name, value := range map[string]string{
		"MATOMO_URL": s.matomo.URL, "MATOMO_SITE_ID": "1", "MATOMO_TOKEN_AUTH": s.matomo.Token, "MATOMO_TIMEOUT_SECONDS": "60",
		"DEFERRED_TASK_BUDGET_SECONDS": "300", "DEFERRED_TASK_DATA_DIR": t.TempDir(), "PROJECT_AGORA_LOOKUP_TIMEOUT_SECONDS": "60",
		"WORKER_INGEST_TOKEN": "an-ingest-token-of-some-length", "WORKER_BREAKERS": "payment", "WORKER_LOOKUPS": "project_agora",
		"CB_PAYMENT_COOLDOWN_SECONDS": "4", "CB_PAYMENT_PROBE_TTL_SECONDS": "300",
		"META_TIMEOUT_SECONDS": "60", "PROJECT_AGORA_TIMEOUT_SECONDS": "60",
	} {
		s.vars["APP_"+name] = value
	}
	s.worker = launchWorker(t, s.vars).ready(t)
	s.vars["APP_WORKER_ADDR"] = strings.TrimPrefix(s.worker.url, "http://")

	var provider atomic.Pointer[string]
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.providerCalls.Add(1); s.providerHangs.Load() {
			select {
			case <-r.Context().Done():
				return
			case <-s.providerBack:
			}
		}
		w.Header().Set("Content-Length", "0")
		w.(http.Flusher).Flush() // The call is over before the webhook begins.
		if answer, err := client.Post(*provider.Load()+r.RequestURI, "", nil); assert.NoError(t, err) {
			answer.Body.Close()
		}
	}))
	t.Cleanup(gateway.Close)
	dir, err := filepath.Abs("../examples/php-shop")
	require.NoError(t, err)
	s.setTimeouts(longTimeout, longTimeout)
	s.url = testserver.PHPFPM(t, dir+"/index.php", []string{
		"POSTLUDE_URL=" + s.worker.url, "POSTLUDE_TOKEN=" + s.vars["APP_WORKER_INGEST_TOKEN"], "POSTLUDE_SPOOL=" + s.spool,
		"SHOP_DATABASE=" + filepath.Join(t.TempDir(), "shop.db"), "SHOP_PROVIDER_URL=" + gateway.URL,
	}, "error_log="+s.dir+"/during.log", "error_reporting=-1", "auto_prepend_file="+s.dir+"/before.php", "opcache.enable=0")
	provider.Store(new(testserver.PHPServer(t, dir+"/provider.php", []string{"SHOP_URL=" + s.url})))
	t.Cleanup(func() { assert.NotRegexp(t, "PHP [A-Z]|was refused|lost", s.log("during")+s.log("after")) })
	return s
}

func (s *phpShop) setTimeouts(worker, provider time.Duration) {
	require.NoError(s.t, os.WriteFile(s.dir+"/next.php", fmt.Appendf(nil, beforeEachPage, worker.Seconds(), provider.Seconds()), 0o600))
	require.NoError(s.t, os.Rename(s.dir+"/next.php", s.dir+"/before.php"))
}

func (s *phpShop) log(name string) string {
	text, _ := os.ReadFile(filepath.Join(s.dir, name+".log")) // It may not exist yet.
	return string(text)
}

type shopper struct {
	shop    *phpShop
	browser *http.Client
	agent   string
}

// arrive returns a new shopper, who has come to the page and allowed everything there.
func (s *phpShop) arrive(page string) (b *shopper, html string) {
	jar, _ := cookiejar.New(nil)
	// Matomo tells the shoppers of one address apart by their browsers' versions.
	b = &shopper{s, &http.Client{Jar: jar, Timeout: patience}, fmt.Sprintf("Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/%d.0", 20+s.visitors.Add(1))}
	return b, b.post("/consent", "choice=all&back="+url.QueryEscape(page))
}

// try posts a form, and follows the redirect to a page.
func (b *shopper) try(path, form string) (status int, html string) {
	r, _ := http.NewRequest(http.MethodPost, b.shop.url+path, strings.NewReader(form))
	r.Header = http.Header{"User-Agent": {b.agent}, "Content-Type": {"application/x-www-form-urlencoded"}}
	start := time.Now()
	answer, err := b.browser.Do(r)
	if err != nil {
		return 0, err.Error()
	}
	defer answer.Body.Close()
	body, _ := io.ReadAll(answer.Body)
	if b.shop.pages.Add(1); time.Since(start) >= workerTimeout {
		b.shop.slowPages.Add(1)
	}
	if answer.StatusCode == http.StatusOK {
		b.shop.views.Add(1)
	}
	return answer.StatusCode, string(body)
}

func (b *shopper) post(path, form string) (html string) {
	status, html := b.try(path, form)
	assert.Equal(b.shop.t, http.StatusOK, status, "%s: %s", path, html)
	return html
}

const checkoutForm = "email=eleni@mail.example"

func (s *phpShop) buy() {
	b, _ := s.arrive("/")
	b.post("/cart", "sku=411")
	b.post("/checkout", checkoutForm)
	s.orders.Add(1)
}

// whileShoppersBuy runs incident, which can wait for more orders.
func (s *phpShop) whileShoppersBuy(incident func(moreOrders func())) {
	var over atomic.Bool
	var buying sync.WaitGroup
	defer buying.Wait()
	defer over.Store(true)
	for range phpShoppers {
		buying.Go(func() {
			for ; !over.Load(); time.Sleep(300 * time.Millisecond) {
				s.buy()
			}
		})
	}
	incident(func() {
		want := s.orders.Load() + 2*phpShoppers
		await(s.t, "more shoppers have bought", func() bool { return s.orders.Load() >= want })
	})
}

const phpShoppers = 3

func (s *phpShop) inMatomo(query string) (value string) {
	require.NoError(s.t, s.matomo.DB.QueryRowContext(s.t.Context(), query).Scan(&value))
	return value
}

const (
	countOrders = `SELECT CONCAT(count(*), ' ', count(DISTINCT idorder), ' ', COALESCE(sum(revenue), 0) / 12.5) FROM log_conversion WHERE idgoal = 0`
	countViews  = `SELECT count(*) FROM log_link_visit_action WHERE idaction_event_action IS NULL`
)

func (s *phpShop) spooled() int {
	posts, _ := filepath.Glob(filepath.Join(s.spool, "*.jsonl"))
	return len(posts)
}

// settle has later requests send the spool, and waits until Matomo has had all of it.
func (s *phpShop) settle() {
	await(s.t, "Matomo has every order", func() bool {
		if answer, err := client.Get(s.url + "/no-such-page"); err == nil {
			answer.Body.Close()
		}
		// All posts pass through the queue. "inFlight" would not do: a kill loses the last second's counts.
		status, err := s.worker.get("/v1/status")
		return s.spooled() == 0 && err == nil && !regexp.MustCompile(`"queued":[1-9]`).Match(status) &&
			s.inMatomo(countOrders) == fmt.Sprintf("%d %[1]d %[1]d", s.orders.Load()) &&
			s.inMatomo(fmt.Sprintf("SELECT (%s) >= %d", countViews, s.views.Load())) == "1"
	})
}

// One shop serves all, one after another, because Matomo is slow to start.
func TestThePHPShop(t *testing.T) {
	t.Parallel()
	s := openPHPShop(t)
	for _, step := range []struct {
		name string
		run  func(*phpShop)
	}{
		{"a webhook's purchase has its campaign and its ads", (*phpShop).testCampaign},
		{"a frozen worker loses and doubles nothing", (*phpShop).testFreeze},
		{"a hung payment service is left alone until the probe", (*phpShop).testHungProvider},
		{"a killed worker loses no order", (*phpShop).testKill},
	} {
		require.True(t, t.Run(step.name, func(t *testing.T) { s.t = t; step.run(s) }))
	}
}

func (s *phpShop) testCampaign() {
	t := s.t
	b, home := s.arrive("/?utm_campaign=winter-sale&fbclid=IwAR7")
	ad := regexp.MustCompile(`name="ad" value="([^"]+)"`).FindStringSubmatch(home)
	require.NotNil(t, ad, home)
	fromAd := "sku=411&ad=" + url.QueryEscape(ad[1])
	assert.Contains(t, b.post("/ad", fromAd), `fbq("track","ViewContent",{"value":12.5`)
	b.post("/cart", fromAd)
	order := regexp.MustCompile(`Order (\w+)`).FindStringSubmatch(b.post("/checkout", checkoutForm))[1]
	s.orders.Add(1)
	s.settle()
	assert.Equal(t, order+" winter-sale", s.inMatomo(`SELECT CONCAT(idorder, ' ', referer_name) FROM log_conversion WHERE idgoal = 0`))
	assert.Equal(t, "1", s.inMatomo(`SELECT count(*) FROM log_visit`))

	b.post("/refund", "order="+order)
	agora := s.fakes.ProjectAgora
	await(t, "the fakes have it all", func() bool {
		return len(s.fakes.Meta.Events.All()) == 3 && agora.Stats().Taken == 4 &&
			s.inMatomo(`SELECT count(*) FROM log_action WHERE name = 'refund'`) == "1"
	})
	site, _ := url.Parse(s.url)
	cookies := map[string]string{}
	for _, cookie := range b.browser.Jar.Cookies(site) {
		cookies[cookie.Name] = cookie.Value
	}
	assert.Regexp(t, `^fb\.\d\.\d{13}\.IwAR7$`, cookies["_fbc"])
	for _, e := range s.fakes.Meta.Events.All() {
		assert.Equal(t, [][]string{{cookies["_fbc"]}, {cookies["_fbp"]}, {b.agent}}, [][]string{e.User["fbc"], e.User["fbp"], e.User["client_user_agent"]}, e.Name)
	}
	assert.Equal(t, []string{ad[1]}, agora.Clicks.All())
	assert.Contains(t, string(agora.Orders.All()[0].Raw), ad[1])
	assert.NotContains(t, string(agora.Orders.All()[0].Raw), cookies["PHPSESSID"])
	assert.Empty(t, s.fakes.Problems())

	b.post("/consent", "choice=analytics&back=/cart")
	assert.Len(t, b.browser.Jar.Cookies(site), 2, "Meta's cookies go with the consent")
}

// assertPagesDoNotWait runs an outage of the worker. A stall of the machine slows a few pages too,
// so it counts the timeouts that pages met, and asks only of most pages that they are quick.
func (s *phpShop) assertPagesDoNotWait(outage func()) {
	timeouts := func() int { return strings.Count(s.log("during"), "it timed out") }
	s.pages.Store(0)
	s.slowPages.Store(0)
	before := timeouts()
	outage()
	waited := timeouts() - before
	s.t.Logf("of %d pages, %d met a timeout and %d were slow", s.pages.Load(), waited, s.slowPages.Load())
	// A call finds the worker silent, and may do so again after an answer that was under way.
	assert.LessOrEqual(s.t, waited, 2*phpShoppers)
	assert.Less(s.t, s.slowPages.Load(), s.pages.Load()/2)
}

func (s *phpShop) testFreeze() {
	// An idle worker takes this post on waking, after the client has given up and kept it.
	s.settle()
	s.setTimeouts(workerTimeout, longTimeout)
	require.NoError(s.t, s.worker.cmd.Process.Signal(syscall.SIGSTOP))
	s.arrive("/cart")
	await(s.t, "the post is in the spool", func() bool { return s.spooled() > 0 })
	require.NoError(s.t, s.worker.cmd.Process.Signal(syscall.SIGCONT))
	s.settle()

	s.whileShoppersBuy(func(moreOrders func()) {
		moreOrders()
		require.NoError(s.t, s.worker.cmd.Process.Signal(syscall.SIGSTOP))
		s.assertPagesDoNotWait(func() { moreOrders(); moreOrders() })
		assert.FileExists(s.t, filepath.Join(s.spool, "open.jsonl"))
		require.NoError(s.t, s.worker.cmd.Process.Signal(syscall.SIGCONT))
		moreOrders()
	})
	s.settle()
	assert.Equal(s.t, fmt.Sprint(s.views.Load()), s.inMatomo(countViews))
}

func (s *phpShop) testKill() {
	// What a killed worker held for a vendor comes back only after that vendor's timeout.
	s.worker.stop(s.t)
	for _, vendor := range []string{"MATOMO", "META", "PROJECT_AGORA"} {
		s.vars["APP_"+vendor+"_TIMEOUT_SECONDS"] = "3"
	}
	s.setTimeouts(workerTimeout, longTimeout)
	s.worker = launchWorker(s.t, s.vars).ready(s.t)
	s.whileShoppersBuy(func(moreOrders func()) {
		moreOrders()
		require.NoError(s.t, s.worker.cmd.Process.Kill())
		s.assertPagesDoNotWait(func() { moreOrders(); moreOrders() })
		s.worker = launchWorker(s.t, s.vars).ready(s.t)
		moreOrders()
	})
	s.settle()
}

func (s *phpShop) testHungProvider() {
	t := s.t
	s.setTimeouts(longTimeout, providerTimeout)
	var waiting [shoppers]*shopper
	for i := range waiting {
		waiting[i], _ = s.arrive("/cart")
		waiting[i].post("/cart", "sku=411")
	}
	await(t, "the shop has found the worker again", func() bool {
		waiting[0].post("/consent", "choice=all&back=/cart")
		_, err := os.Stat(filepath.Join(s.spool, "silent"))
		return err != nil
	})
	s.providerHangs.Store(true)
	s.providerCalls.Store(0)
	began := time.Now()
	var paying sync.WaitGroup
	for _, b := range waiting[:3] {
		paying.Go(func() {
			status, _ := b.try("/checkout", checkoutForm)
			assert.Equal(t, http.StatusServiceUnavailable, status)
		})
	}
	paying.Wait()
	await(t, "the provider has had three calls", func() bool { return s.providerCalls.Load() == 3 })

	// The probe hangs until every other shopper has been refused after its start.
	s.setTimeouts(longTimeout, longTimeout)
	var refused atomic.Int64
	for _, b := range waiting {
		paying.Go(func() {
			for probed := false; !probed && t.Context().Err() == nil; time.Sleep(100 * time.Millisecond) {
				probed = s.providerCalls.Load() > 3
				if status, _ := b.try("/checkout", checkoutForm); status != http.StatusServiceUnavailable {
					assert.Equal(t, http.StatusOK, status)
					s.orders.Add(1)
					return
				}
			}
			refused.Add(1)
		})
	}
	t.Cleanup(paying.Wait)
	await(t, "the others are refused", func() bool { return refused.Load() == shoppers-1 })
	assert.EqualValues(t, 4, s.providerCalls.Load(), "three failures and the probe")
	assert.Greater(t, time.Since(began), providerTimeout+4*time.Second, "the failures and the cooldown")
	close(s.providerBack)
	paying.Wait()
	s.buy()
}

func TestThePHPShopsWiringIsShort(t *testing.T) {
	t.Parallel()
	files, _ := filepath.Glob("../examples/php-shop/*.php")
	var wiring []string
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		for line := range strings.Lines(string(text)) {
			line = strings.TrimSpace(line)
			if line != "" && !strings.HasPrefix(line, "/") && (filepath.Base(file) == "postlude.php" || strings.Contains(line, "$postlude")) {
				wiring = append(wiring, line)
			}
		}
	}
	t.Logf("%d lines", len(wiring))
	assert.NotEmpty(t, wiring)
	assert.Less(t, len(wiring), 25, strings.Join(wiring, "\n"))
}
