package php

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func TestARequestIsReadAsInGo(t *testing.T) {
	w := newWorker(t)
	site := testserver.PHPServer(t, w.script(`
		echo json_encode(client(proxies: ['127.0.0.1', '10.0.0.0/9', '2001:db8::/32'], cookies: ['own_*'])->context());`), w.env())
	policy := event.Policy{Cookies: []string{"own_*", "_ga", "_ga_*"}}
	for _, network := range []string{"127.0.0.1/32", "10.0.0.0/9", "2001:db8::/32"} {
		policy.TrustedProxies = append(policy.TrustedProxies, netip.MustParsePrefix(network))
	}
	for _, headers := range [][]string{
		{"Referer: https://search.example/?q=mug", "Accept-Language: el-GR,en;q=0.8"},
		{"X-Forwarded-For: 198.51.100.1, 203.0.113.7, 10.1.2.3", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.example, inner"},
		{"X-Forwarded-For: 203.0.113.7, 10.128.0.1"},
		{"X-Forwarded-For: 203.0.113.7:4711, [2001:db8::1]:443, ::ffff:10.0.0.1"},
		{"X-Forwarded-For: 203.0.113.7, unknown"},
		{`Cookie: login=s3cret; _fbp=fb.1.1.2; _pk_id.1.1fff=0123456789abcdef.1.; _ga_X=GS1.1.2; own_a="b"; smuuid=u; _fbp=second`},
	} {
		r := httptest.NewRequest(http.MethodGet, "/mugs?page=2", nil)
		r.Host, r.RemoteAddr = "inner.example", "127.0.0.1:1"
		for _, header := range append(headers, "User-Agent: "+browser) {
			name, value, _ := strings.Cut(header, ": ")
			r.Header.Set(name, value)
		}
		saved, _ := get(t, site+"/mugs?page=2", append(headers, "Host: inner.example")...)
		assert.NotContains(t, saved, "s3cret")
		var context event.Context
		require.NoError(t, json.Unmarshal([]byte(saved), &context), saved)
		got, err := policy.Prepare(context.Restore(event.Event{Type: event.Login}), nil)
		require.NoError(t, err)
		page, visitor := policy.Visit(r)
		assert.Equal(t, page, got.Page, headers)
		assert.Equal(t, visitor, got.Visitor, headers)
	}
	assert.Equal(t, `"203.0.113.7"`, w.runQuietly(`
		$_SERVER += ['REMOTE_ADDR' => '203.0.113.7', 'HTTP_X_FORWARDED_FOR' => '198.51.100.1'];
		echo json_encode(client()->context()['visitor']['ip']);`), "no proxy is trusted by default")
}

func TestAPageMakesOnePostWithoutItsSessionsID(t *testing.T) {
	w := newWorker(t)
	site := testserver.PHPServer(t, w.script(`
		$client = client();
		session_start();
		register_shutdown_function(fn () => $client->track(['type' => 'login', 'visitor' => ['id' => session_id()]]));
		echo $client->track(['type' => 'page_view', 'page' => ['title' => "caf\xe9"]]);
		$client->track(['type' => 'sign_up', 'source' => 'phone']);`), w.env())
	const session = "0123456789abcdefghijklmnop"
	id, _ := get(t, site+"/a", "Cookie: PHPSESSID="+session, "Host: shop.example")
	require.Len(t, w.allPosts(), 1)
	assert.NotContains(t, w.allPosts()[0], session)
	assert.Equal(t, id, w.lines("event.id")[0])
	visitors := w.lines("event.visitor.id")
	assert.Equal(t, []string{visitors[0], visitors[0]}, visitors, "a call by phone is not from this browser")
	assert.Equal(t, []string{"http://shop.example/a", "http://shop.example/", "http://shop.example/a"}, w.lines("event.page.url"))
	assert.Equal(t, "caf\uFFFD", w.lines("event.page.title")[0])
	await(t, w.fakes.Matomo.Entries, 3)

	w.fail(nil)
	get(t, site, "Sec-Purpose: prefetch")
	assert.Equal(t, []string{"sign_up", "login"}, w.lines("event.type"), "nobody saw the page")
}

func TestAContextTakesThePlaceOfTheRequest(t *testing.T) {
	w := newWorker(t)
	checkout := time.Now().Add(-time.Hour).Truncate(time.Second)
	saved := func(at time.Time) []byte {
		data, _ := json.Marshal(event.Context{Visitor: event.Visitor{ID: "v", UserAgent: browser}, Consent: event.Consent{Marketing: new(false)}, Time: at})
		return data
	}
	w.runQuietly(fmt.Sprintf(`
		$_SERVER += ['REMOTE_ADDR' => '203.0.113.7', 'HTTP_USER_AGENT' => 'Payments/1.0'];
		$client = client(consent: ['marketing' => true]);
		$sale = ['currency' => 'EUR', 'order' => ['id' => 7], 'visitor' => ['email' => 'e@mail.example', 'id' => null]];
		$client->track(['type' => 'purchase'] + $sale, '%s');
		$client->track(['type' => 'refund'] + $sale, json_decode('%[1]s', true));
		$client->track(['type' => 'purchase'] + $sale, '%s');`, saved(checkout), saved(checkout.Add(-12*time.Hour))))
	assert.JSONEq(t, `{"email":"e@mail.example","id":"v","user_agent":"`+browser+`"}`, w.lines("event.visitor")[0])
	assert.Equal(t, []string{"false", "false", "false"}, w.lines("event.consent.marketing"))
	assert.Equal(t, "order-7", w.lines("event.id")[0])
	for i, want := range []time.Time{checkout, time.Now(), time.Now()} {
		assert.InDelta(t, want.Unix(), gjson.Parse(w.lines("event.time")[i]).Float(), patience.Seconds())
	}
}

func TestNoSpellingOfARefusalIsOverridden(t *testing.T) {
	w := newWorker(t)
	pixels := w.runQuietly(`
		$client = client(consent: fn (): array => ['marketing' => true]);
		foreach ([false, 0, '0', '', 'no', 'Denied'] as $no) {
			$client->track($event = ['type' => 'sign_up', 'consent' => ['marketing' => $no]]);
			echo $client->pixel($event);
		}`)
	assert.Empty(t, pixels)
	assert.Equal(t, []string{"false", "0", "0", "", "no", "Denied"}, w.lines("event.consent.marketing"))
}

func TestMistakesAreLoggedAndLoseNothingElse(t *testing.T) {
	w := newWorker(t)
	output, log := w.run(`
		$client = client();
		echo json_encode([
			$client->track(['type' => 'login', 'rating' => NAN]), $client->defer('crm', str_repeat('x', 1 << 20)),
			$client->pixel(['type' => 'view_item', 'items' => [['sku' => 1, 'price' => '1.234,50']]]),
			$client->lookup('manago', 'most_purchased')['ids'], $client->guard('shipping', fn () => 'called'),
		]);
		$client->track(['type' => 'purchase', 'page' => 3, 'visitor' => new stdClass()]);
		$client->track(['type' => 'login'], 'not JSON');
		$client->track(['type' => 'login'], false);
		$client->defer('erp', []);
		register_shutdown_function(fn () => exit);`)
	assert.JSONEq(t, `["","","",[],"called"]`, output)
	for _, cause := range []string{"NaN", "1 MiB", "plain numbers", "APP_WORKER_LOOKUPS", "APP_WORKER_BREAKERS", "page must be", "context", "service must be"} {
		assert.Contains(t, log, cause)
	}
	assert.Equal(t, "login", await(t, w.fakes.Matomo.Entries, 1)[0].Params.Get("e_a"))
	assert.Empty(t, w.waiting())
}

func TestAShopsObjectsAreReadAsTheirJSON(t *testing.T) {
	w := newWorker(t)
	output := w.runQuietly(`
		class Model implements JsonSerializable {
			function __construct(private array $fields, private string $password = 's3cret') {}
			function jsonSerialize(): array { return $this->fields; }
		}
		$client = client(consent: ['marketing' => true]);
		$sale = ['type' => 'purchase', 'currency' => 'EUR', 'order' => new Model(['id' => 7]), 'visitor' => new Model(['email' => 'e@mail.example'])];
		echo $client->track($sale + ['time' => new DateTimeImmutable('-1 hour')], json_decode('{"consent": {"marketing": false}}'));
		echo $client->pixel(['consent' => new Model(['marketing' => false])] + $sale);
		echo ' ', $client->track(['type' => 'login', 'id' => 0]), ' ', $client->track(['type' => 'login', 'id' => '0']);`)
	assert.Equal(t, "order-7 0 0", output)
	output, log := w.run(`
		enum Type: string { case Purchase = 'purchase'; }
		echo client()->track(['type' => Type::Purchase, 'currency' => 'EUR', 'order' => ['id' => 8]], ['time' => new DateTime('-1 hour')]);
		echo client()->track(['type' => 'login', 'id' => [1]]);`)
	assert.Equal(t, "order-8", output)
	assert.Contains(t, log, "an id must be")
	assert.InDelta(t, time.Now().Add(-time.Hour).Unix(), gjson.Parse(w.lines("event.time")[3]).Float(), patience.Seconds())
	assert.JSONEq(t, `{"email":"e@mail.example"}`, w.lines("event.visitor")[0])
	assert.Equal(t, "false", w.lines("event.consent.marketing")[0])
}

func TestAnEventIsWhatItWasWhenTracked(t *testing.T) {
	w := newWorker(t)
	w.runQuietly(`
		[$title, $allowed, $item] = ['before', false, (object) ['sku' => 'before']];
		$_SERVER['HTTP_ACCEPT_LANGUAGE'] = 'el';
		$client = client(consent: function () use (&$allowed) { return ['marketing' => $allowed]; }, visitor: fn () => null);
		$client->track(['type' => 'view_item', 'page' => ['title' => &$title], 'items' => [$item], 'order' => new stdClass()]);
		[$title, $allowed, $item->sku, $_SERVER['HTTP_ACCEPT_LANGUAGE']] = ['after', true, 'after', 'en'];`)
	assert.Contains(t, w.lines("event.[page.title,items.0.sku,consent.marketing,visitor.language,order]"), `["before","before",false,"el",{}]`)
}

// newCRM returns the variables of an HTTP service, and the bodies of its calls.
func newCRM(t *testing.T) ([]string, <-chan string) {
	t.Helper()
	calls := make(chan string, 10)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var body string
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&body))
		calls <- r.URL.Path + " " + body
	}))
	t.Cleanup(server.Close)
	return []string{"APP_HTTP_SERVICES=crm", "APP_CRM_URL=" + server.URL, "APP_CRM_TIMEOUT_SECONDS=60"}, calls
}

func TestTasksAreDeferredAndCancelled(t *testing.T) {
	vars, calls := newCRM(t)
	w := newWorker(t, vars...)
	w.runQuietly(`
		$client = client();
		$client->defer('crm', 'cancelled', ['key' => 7, 'delay_seconds' => 3]);
		$client->cancel('crm', 7);
		$client->defer('crm', 'later', ['path' => 'contacts', 'delay_seconds' => 3]);`)
	assert.Equal(t, "/contacts later", <-calls)
	assert.Len(t, w.lines("task.at"), 2, "a delay counts from the page, however long the post waits")
	require.NoError(t, w.app.Runner.Flush(t.Context()))
	assert.Empty(t, calls)
}

func TestATransactionsEventsAreSentIfItCommits(t *testing.T) {
	vars, calls := newCRM(t)
	file := filepath.Join(t.TempDir(), "shop.db")
	w := newWorker(t, append(vars, "APP_OUTBOX_URL=sqlite:"+file)...)
	w.needs("pdo_sqlite")
	output := w.runQuietly(`
		$pdo = new PDO('sqlite:` + file + `');
		while (!$pdo->query("SELECT 1 FROM sqlite_master WHERE name = 'postlude_outbox'")->fetchAll()) usleep(10000);
		foreach (['rollBack', 'commit'] as $end) {
			$pdo->beginTransaction();
			echo client()->trackTx($pdo, ['type' => 'purchase', 'currency' => 'EUR', 'order' => ['id' => $end, 'total' => 5]]), ' ';
			client()->deferTx($pdo, 'crm', $end, ['path' => 'orders']);
			$pdo->$end();
		}
		$pdo->setAttribute(PDO::ATTR_ERRMODE, PDO::ERRMODE_SILENT);
		try { client(table: 'other"table')->deferTx($pdo, 'crm', 1); } catch (PDOException $e) { echo $e->getMessage(); }`)
	assert.Equal(t, `order-rollBack order-commit the outbox refused the row: no such table: other"table`, output)
	assert.Equal(t, "/orders commit", <-calls)
	assert.Equal(t, "commit", await(t, w.fakes.Matomo.Entries, 1)[0].OrderID)
	assert.Empty(t, w.allPosts())
}

func TestThePixelGetsWhatMetaGetsFromTheWorker(t *testing.T) {
	w := newWorker(t, "APP_META_EVENTS=page_view,view_item,search,add_to_cart,add_to_wishlist,begin_checkout,add_payment_info,purchase,sign_up,generate_lead,custom")
	output := w.runQuietly(`
		$_SERVER += ['HTTP_HOST' => 'shop.example', 'REQUEST_URI' => '/', 'REMOTE_ADDR' => '203.0.113.7', 'HTTP_USER_AGENT' => 'Firefox'];
		$client = client();
		$mugs = [['sku' => 411, 'price' => '29.95', 'quantity' => 3], (object) ['sku' => 'tea', 'price' => 8, 'quantity' => 1.5]];
		foreach ([
			['type' => 'page_view'], ['type' => 'sign_up', 'id' => 77], ['type' => 'generate_lead'],
			['type' => 'search', 'query' => "</script><!-- \u{2028}'\"&"],
			['type' => 'view_item', 'items' => [['sku' => 411, 'group_id' => 'mug', 'price' => 5]]],
			['type' => 'add_to_cart', 'items' => $mugs], ['type' => 'add_to_wishlist', 'items' => [['sku' => 411]]],
			['type' => 'begin_checkout', 'cart' => $mugs], ['type' => 'add_payment_info', 'order' => ['total' => 9]],
			['type' => 'Purchase', 'items' => $mugs, 'order' => ['id' => 1, 'shipping' => 5, 'discount' => -2]],
			['type' => 'purchase', 'items' => $mugs, 'order' => ['id' => 2, 'total' => 0]],
			['type' => 'custom', 'name' => str_repeat('é', 60)], ['type' => 'login'],
		] as $n => $event) {
			$event += ['currency' => 'eur'];
			$n % 2 || $client->track($event);
			echo $client->pixel($event), "\n";
			$n % 2 && $client->track($event);
		}`)
	assert.NotRegexp(t, "[<>'\u2028]", output)
	calls, sent := strings.Split(strings.TrimSpace(output), "\n"), await(t, w.fakes.Meta.Events, 12)
	require.Len(t, calls, 12)
	const fields = "{value,currency,content_type,content_ids,num_items,search_string,contents.#.quantity}"
	for _, call := range calls {
		args := gjson.Parse("[" + strings.TrimSuffix(strings.TrimPrefix(call, "window.fbq&&fbq("), ");") + "]").Array()
		i := slices.IndexFunc(sent, func(e sandbox.MetaEvent) bool { return e.Name == args[1].Str && e.ID == args[3].Get("eventID").Str })
		require.GreaterOrEqual(t, i, 0, call)
		assert.JSONEq(t, gjson.Get(gjson.GetBytes(sent[i].Raw, "custom_data").Raw+"{}", fields).Raw, args[2].Get(fields).Raw, call)
	}
}

func TestAClickIsRemembered(t *testing.T) {
	w := newWorker(t)
	site := testserver.PHPServer(t, w.script(`
		$client = client(consent: ['marketing' => json_decode($_SERVER['HTTP_MARKETING'])], proxies: ['127.0.0.1']);
		$client->rememberClick($_SERVER['HTTP_DOMAIN'] ?: null);
		echo json_encode((object) ($client->context()['visitor']['cookies'] ?? []));`), w.env())
	vendortest.RemembersClicks(t, func(t *testing.T, c vendortest.ClickCase) (set []*http.Cookie, tracked map[string]string) {
		page, _ := url.Parse(c.URL)
		marketing, _ := json.Marshal(c.Marketing)
		body, set := get(t, site+page.RequestURI(), "Host: "+page.Host, "X-Forwarded-Proto: "+page.Scheme,
			"Referer: "+c.Referrer, "Cookie: "+c.Cookie, "Domain: "+c.Domain, "Marketing: "+string(marketing))
		require.NoError(t, json.Unmarshal([]byte(body), &tracked), body)
		for _, cookie := range set {
			if cookie.Value == "deleted" { // PHP's word for it, beside Max-Age=0.
				require.Negative(t, cookie.MaxAge)
			}
		}
		return set, tracked
	})
}
