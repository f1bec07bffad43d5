<?php

/**
 * Postlude's client, for PHP 8.1 and later. It needs no extension. docs/tutorial-php.md describes it.
 *
 * A shop uses Client and CircuitOpen. The other classes may change.
 */

declare(strict_types=1);

namespace Postlude;

use BackedEnum;
use Closure;
use DateTimeInterface;
use PDO;
use PDOException;
use RuntimeException;
use Throwable;

// The compiler resolves these only if they are imported. They run while the page waits.
use function function_exists;
use function is_array;
use function is_object;
use function is_string;
use function strlen;

use const PHP_SAPI;

/** Thrown by Client::guard in place of a call, while the breaker is open. */
final class CircuitOpen extends RuntimeException
{
    /** @param int $retryAfter The seconds until the breaker may allow a call. */
    public function __construct(public readonly string $breaker, public readonly int $retryAfter)
    {
        parent::__construct("the breaker $breaker is open");
    }
}

/**
 * Collects a page's events and tasks, and posts them to the worker after the response.
 * Create one for each process or request. Its own faults go to error_log, and are never thrown.
 */
final class Client
{
    /** How long a worker that has begun to answer may take over a lookup. */
    private const LOOKUP_SECONDS = 3.0;
    private const NO_ANSWER = [
        'ids' => [], 'recommendation_id' => '', 'products' => [], 'banners' => [], 'memory_token' => '',
        'stale' => false, 'skipped' => '', 'error' => 'no_worker',
    ];

    private readonly Worker $worker;
    private readonly Sender $sender;
    private readonly EventIds $ids;

    /**
     * @param string|false|null $url The worker's. Default: POSTLUDE_URL, else http://127.0.0.1:8480.
     * @param string|false|null $token The ingest token. Default: POSTLUDE_TOKEN.
     * @param string|false|null $spool Where posts wait for the worker. Default: POSTLUDE_SPOOL, else a temporary one.
     * @param array<string, mixed>|Closure $consent The shopper's "analytics" and "marketing", or what returns them.
     * @param array<string, mixed>|Closure $visitor Fields for each event's visitor, or what returns them.
     * @param string|Closure|null $session The session's id, for a shop that does not use PHP's. Only its hash is sent.
     * @param list<string> $proxies The addresses and networks whose X-Forwarded-* headers are believed.
     * @param list<string> $cookies Further cookies to pass on. A final * stands for any text.
     * @param string $table The worker's APP_OUTBOX_TABLE.
     * @param float $timeout The seconds that the worker has to begin an answer.
     */
    public function __construct(
        string|false|null $url = null,
        string|false|null $token = null,
        string|false|null $spool = null,
        private readonly array|Closure $consent = [],
        private readonly array|Closure $visitor = [],
        private readonly string|Closure|null $session = null,
        private readonly array $proxies = [],
        private readonly array $cookies = [],
        private readonly string $table = 'postlude_outbox',
        float $timeout = 0.25,
    ) {
        $url = trim($url ?: getenv('POSTLUDE_URL') ?: 'http://127.0.0.1:8480');
        $files = new Spool($spool ?: getenv('POSTLUDE_SPOOL') ?: null, $url);
        $this->worker = new Worker($url, trim($token ?: getenv('POSTLUDE_TOKEN') ?: ''), $timeout, $files);
        $this->sender = new Sender($this->worker, $files);
        $this->ids = new EventIds();
    }

    /**
     * Reports an event after the response. What it leaves out comes from the context, or else from the request.
     *
     * @param array<string, mixed> $event
     * @param array<string, mixed>|object|string|false|null $context What context() returned, or its JSON.
     * @return string The event's id, or '' if the event cannot be encoded.
     */
    public function track(array $event, array|object|string|false|null $context = null): string
    {
        return safely('', function () use ($event, $context): string {
            $id = $event['id'] = $this->ids->forTracking($event);
            // The page waits only for a copy of what it may yet change.
            $json = encode($event);
            $visit = $this->visit(withShopper: $context === null);
            $this->sender->addLater(strlen($json), static function () use ($json, $visit, $context): ?array {
                $event = $visit->complete((array) (json_decode($json) ?? json_decode($json, true)), $context);
                return $event ? ['event' => $event] : null;
            });
            return $id;
        });
    }

    /**
     * Defers a call to a service of the worker.
     *
     * @param array<string, mixed> $options The other fields of POST /v1/tasks.
     * @return string The task's id, or '' if the task cannot be encoded.
     */
    public function defer(string $service, mixed $payload, array $options = []): string
    {
        return safely('', function () use ($service, $payload, $options): string {
            $task = self::task($service, $payload, $options);
            if (is_numeric($task['delay_seconds'] ?? null) && !isset($task['at'])) { // Time in the spool counts.
                [$task['at'], $task['delay_seconds']] = [microtime(true) + $task['delay_seconds'], null];
            }
            $this->sender->add(['task' => $task]);
            return $task['id'];
        });
    }

    /** Ends the service's waiting tasks that were deferred with this key. */
    public function cancel(string $service, string|int $key): void
    {
        safely(null, fn () => $this->sender->add(['cancel' => ['service' => $service, 'key' => $key]]));
    }

    /**
     * Is track() within the shop's transaction: the vendors get the event only if that commits.
     *
     * @param array<string, mixed> $event
     * @param array<string, mixed>|object|string|false|null $context
     * @throws PDOException If the database refuses the row, so that the shop rolls back.
     */
    public function trackTx(PDO $pdo, array $event, array|object|string|false|null $context = null): string
    {
        $id = $event['id'] = safely('', fn (): string => $this->ids->forTracking($event));
        $complete = fn (): array => $this->visit(withShopper: $context === null)->complete($event, $context);
        $event = $id === '' ? null : safely(null, $complete);
        return match ($event) {
            null => '',
            [] => $id,
            default => $this->insert($pdo, $event),
        };
    }

    /**
     * Is defer() within the shop's transaction.
     *
     * @param array<string, mixed> $options
     * @throws PDOException If the database refuses the row.
     */
    public function deferTx(PDO $pdo, string $service, mixed $payload, array $options = []): string
    {
        $task = safely(null, fn (): array => self::task($service, $payload, $options));
        return $task === null ? '' : $this->insert($pdo, $task);
    }

    /**
     * Returns the shopper's page, visitor, consent and time. Save it with an order, and give it to
     * track() in the payment's webhook.
     *
     * @return array<string, mixed>
     */
    public function context(): array
    {
        // If the shop's function for consent throws, its answer may have been no.
        $refused = ['consent' => Visit::REFUSED];
        // Decoding leaves only valid UTF-8, which the shop can encode.
        return safely($refused, fn (): array => json_decode(encode($this->visit()->context()), true));
    }

    /**
     * Makes a call behind a breaker of APP_WORKER_BREAKERS, which all processes share. With no worker,
     * it just makes the call. What the call throws passes through.
     *
     * A call fails if it throws. A response, or an exception with one, counts by its HTTP status.
     *
     * @template T
     * @param callable(): T $call
     * @param mixed $fallback What to return while the breaker is open. A Closure is called with the CircuitOpen.
     * @param ?callable(T|Throwable): (string|int|null) $judge Says how a result or an exception counts:
     *     'success', 'failure', 'neutral', an HTTP status, or null for the usual rule.
     * @return T|mixed
     * @throws CircuitOpen While the breaker is open, if there is no fallback.
     */
    public function guard(string $breaker, callable $call, mixed $fallback = null, ?callable $judge = null): mixed
    {
        $permit = safely(null, fn (): Permit|CircuitOpen|null => Permit::ask($this->worker, $breaker));
        if ($permit instanceof CircuitOpen) {
            return $fallback instanceof Closure ? $fallback($permit) : $fallback ?? throw $permit;
        }
        try {
            return $result = $call();
        } catch (Throwable $result) {
            throw $result;
        } finally {
            safely(null, fn () => $permit?->report($result, $judge));
        }
    }

    /**
     * Asks a vendor of APP_WORKER_LOOKUPS for ads or recommendations. The answer always has all its keys.
     *
     * @param array<string, mixed> $query
     * @return array{ids: list<string>, recommendation_id: string, products: list<array<string, mixed>>,
     *     banners: list<array<string, mixed>>, memory_token: string, stale: bool, skipped: string, error: string}
     */
    public function lookup(string $vendor, string $operation, array $query = []): array
    {
        return safely(['error' => 'invalid'] + self::NO_ANSWER, function () use ($vendor, $operation, $query): array {
            $visit = $this->visit();
            $query = $visit->fill($query, array_diff_key($visit->context(), ['page' => 0, 'time' => 0]));
            $path = '/v1/lookups/' . rawurlencode($vendor) . '/' . rawurlencode($operation);
            $answer = $this->worker->ask($path, encode($query), self::LOOKUP_SECONDS);
            return ($answer?->expect(200) ?? []) + self::NO_ANSWER;
        });
    }

    /** Reports, after the response, that an ad of Project Agora was shown. The advertiser is billed. */
    public function impression(string $adId): void
    {
        $this->reportAd('impression', $adId);
    }

    /** Reports, after the response, that an ad of Project Agora was clicked. The advertiser is billed. */
    public function click(string $adId): void
    {
        $this->reportAd('click', $adId);
    }

    /**
     * Returns the JavaScript that gives Meta's pixel an event with the id that track() gives the same array.
     * It is safe inside a script element, and is '' if the pixel should get nothing.
     *
     * @param array<string, mixed> $event
     */
    public function pixel(array $event): string
    {
        return safely('', function () use ($event): string {
            $visit = $this->visit(withShopper: false);
            $consent = $visit->fill($event, ['consent' => resolve($this->consent)])['consent'];
            $allowed = is_array($consent) && choice($consent['marketing'] ?? true) && !choice($consent['opt_out'] ?? 0);
            $id = trim((string) ($event['pixel_event_id'] ?? '')) ?: $this->ids->forPixel($event);
            return $allowed ? Pixel::call($event, $id) : '';
        });
    }

    /**
     * Sets Meta's cookies _fbp and _fbc, so that a purchase keeps its ad although an ad blocker stops the pixel.
     * Call it on every page, before any output. It sets them only with marketing consent, and removes them
     * when that is refused.
     *
     * @param ?string $domain That of the cookies. Default: the request's host, less any "www.".
     */
    public function rememberClick(?string $domain = null): void
    {
        safely(null, function () use ($domain): void {
            $cookies = new ClickCookies($this->request());
            match (choice(fields(resolve($this->consent))['marketing'] ?? null)) {
                true => $cookies->set($domain),
                false => $cookies->remove(),
                null => null,
            };
        });
    }

    /** Posts what has been collected now. Only a process that outlives its requests or jobs needs this. */
    public function flush(): void
    {
        safely(null, fn () => $this->sender->flush());
    }

    private function request(): Request
    {
        return new Request($_SERVER ?? [], $this->proxies, $this->cookies);
    }

    /** @param bool $withShopper Whether to ask the shop for the consent and the visitor. */
    private function visit(bool $withShopper = true): Visit
    {
        $session = resolve($this->session);
        if ($session === null && function_exists('session_id')) {
            $session = session_id() ?: $_COOKIE[session_name()] ?? '';
        }
        return new Visit(
            $this->request(),
            is_string($session) ? $session : '',
            $withShopper ? fields(resolve($this->consent)) : [],
            $withShopper ? fields(resolve($this->visitor)) : [],
            microtime(true),
        );
    }

    /**
     * @param array<string, mixed> $options
     * @return array<string, mixed>
     */
    private static function task(string $service, mixed $payload, array $options): array
    {
        $id = givenId($options) ?? randomId();
        return ['service' => $service, 'id' => $id] + ($payload === null ? [] : ['payload' => $payload]) + $options;
    }

    /** @param array<string, mixed> $row */
    private function insert(PDO $pdo, array $row): string
    {
        $body = safely(null, fn (): string => encode($row));
        if ($body === null) {
            return '';
        }
        $quote = $pdo->getAttribute(PDO::ATTR_DRIVER_NAME) === 'mysql' ? '`' : '"';
        $table = $quote . str_replace($quote, $quote . $quote, $this->table) . $quote;
        $statement = $pdo->prepare("INSERT INTO $table (body) VALUES (?)");
        if (!$statement || !$statement->execute([$body])) { // PDO may be set not to throw.
            throw new PDOException('the outbox refused the row: ' . ($statement ?: $pdo)->errorInfo()[2]);
        }
        return $row['id'];
    }

    private function reportAd(string $kind, string $adId): void
    {
        safely(null, function () use ($kind, $adId): void {
            $request = $this->request();
            if (!$request->isPrefetch()) {
                $visitor = ['user_agent' => $request->server('HTTP_USER_AGENT')];
                $this->sender->add([$kind => ['ad_id' => $adId, 'visitor' => $visitor]]);
            }
        });
    }
}

/** @internal What the client knew of the shopper at the time of a call. It can be read after the response. */
final class Visit
{
    public const REFUSED = ['analytics' => false, 'marketing' => false];
    private const VIEWS = ['page_view', 'view_item', 'search'];
    /** How long after checkout a purchase still takes its context's time. The Go library has the same limit. */
    private const MAX_BACKDATING_SECONDS = 12 * 3600;

    /**
     * @param array<mixed> $consent
     * @param array<mixed> $visitor
     */
    public function __construct(
        private readonly Request $request,
        private readonly string $session,
        private readonly array $consent,
        private readonly array $visitor,
        private readonly float $time,
    ) {
    }

    /** @return array{page: array<string, string>, visitor: array<string, mixed>, consent: array<mixed>, time: float} */
    public function context(): array
    {
        $visitor = array_filter($this->visitor, isGiven(...)) + $this->request->visitor();
        return [
            'page' => $this->request->page(),
            'visitor' => $this->hideSession($visitor + array_filter(['id' => $this->session])),
            'consent' => $this->consent,
            'time' => $this->time,
        ];
    }

    /**
     * Returns the event with what it leaves out, or [] for a view of a page that was only fetched ahead.
     *
     * @param array<string, mixed> $event
     * @return array<string, mixed>
     */
    public function complete(array $event, mixed $context): array
    {
        $time = $this->time;
        if ($context === null) {
            if (in_array(word($event, 'type'), self::VIEWS, true) && $this->request->isPrefetch()) {
                return [];
            }
            $context = $this->context();
            $agent = trim($this->request->server('HTTP_USER_AGENT'));
            $agents = array_filter([field($event, 'visitor', 'user_agent'), $agent]);
            if (count(array_unique($agents)) > 1 || !in_array(word($event, 'source'), ['', 'website'], true)) {
                // The request is someone else's, such as a member of staff's. A refusal still holds.
                $granted = array_intersect_key(array_filter($context['consent'], choice(...)), self::REFUSED);
                $context = ['page' => ['url' => '/'], 'consent' => array_diff_key($context['consent'], $granted)];
            }
        } else {
            $context = is_string($context) ? json_decode($context, true) : $context;
            $context = is_object($context) ? fields($context) : $context;
            if (!is_array($context)) { // Its consent is unknown, so it is for the worker's policy to decide.
                error_log('postlude: a context is not a JSON object, so its event goes without it');
                $context = [];
            }
            $saved = $context['time'] ?? 0;
            $saved = $saved instanceof DateTimeInterface ? $saved->getTimestamp() : $saved;
            $saved = is_numeric($saved) ? (float) $saved : (int) strtotime((string) $saved);
            if (word($event, 'type') === 'purchase' && $time - $saved < self::MAX_BACKDATING_SECONDS) {
                $time = $saved; // The purchase then joins the shopper's visit, and that visit's campaign.
            }
        }
        $event = $this->fill($event, array_intersect_key($context, ['page' => 0, 'visitor' => 0, 'consent' => 0]));
        if (is_array($event['page'] ?? null) && str_starts_with((string) ($event['page']['url'] ?? ''), '/')) {
            $event['page']['url'] = $this->request->url($event['page']['url']);
        }
        $event['time'] = ($event['time'] ?? null) ?: $time;
        return $event;
    }

    /**
     * Fills in the fields that the parts of an event or a query leave empty.
     *
     * @param array<string, mixed> $given
     * @param array<string, mixed> $defaults
     * @return array<string, mixed>
     */
    public function fill(array $given, array $defaults): array
    {
        foreach ($defaults as $name => $fields) {
            $own = $given[$name] ?? [];
            if (is_array($own) || is_object($own)) { // Anything else is for the worker to refuse.
                $isOwn = $name === 'consent' ? fn (mixed $answer): bool => $answer !== null : isGiven(...);
                $given[$name] = array_filter(fields($own), $isOwn) + fields($fields);
            }
        }
        if (is_array($given['visitor'] ?? null)) {
            $given['visitor'] = $this->hideSession($given['visitor']);
        }
        return $given;
    }

    /**
     * Replaces the session's id by its hash, since whoever reads the id can take over the session.
     *
     * @param array<string, mixed> $visitor
     * @return array<string, mixed>
     */
    private function hideSession(array $visitor): array
    {
        if (isGiven($visitor['id'] ?? null) && $visitor['id'] === $this->session) {
            $visitor['id'] = substr(hash('sha256', 'postlude:' . $visitor['id']), 0, 32);
        }
        return $visitor;
    }
}

/** @internal Gives track() and pixel() the same id for the same array, whichever is called first. */
final class EventIds
{
    private const KEPT = 64;

    /** @var list<array{event: array<string, mixed>, id: string, tracked: bool}> The newest last. */
    private array $recent = [];

    /** @param array<string, mixed> $event */
    public function forTracking(array $event): string
    {
        $last = $this->find($event);
        return $this->keep($event, $last && !$last['tracked'] ? $last['id'] : self::assign($event), tracked: true);
    }

    /** @param array<string, mixed> $event */
    public function forPixel(array $event): string
    {
        return $this->find($event)['id'] ?? $this->keep($event, self::assign($event), tracked: false);
    }

    /** @param array<string, mixed> $event */
    private static function assign(array $event): string
    {
        $order = word($event, 'type') === 'purchase' ? field($event, 'order', 'id') : '';
        return givenId($event) ?? ($order === '' ? randomId() : "order-$order");
    }

    /**
     * @param array<string, mixed> $event
     * @return ?array{event: array<string, mixed>, id: string, tracked: bool}
     */
    private function find(array $event): ?array
    {
        $last = null;
        foreach ($this->recent as $seen) {
            $last = $seen['event'] === $event ? $seen : $last;
        }
        return $last;
    }

    /** @param array<string, mixed> $event */
    private function keep(array $event, string $id, bool $tracked): string
    {
        $this->recent[] = ['event' => $event, 'id' => $id, 'tracked' => $tracked];
        if (isset($this->recent[self::KEPT])) {
            array_shift($this->recent);
        }
        return $id;
    }
}

/** @internal Reads the shopper's request, by the rules of the Go library's middleware. */
final class Request
{
    private const VENDOR_COOKIES = [
        '_fbp', '_fbc', '_pk_id.*', '_pk_ref.*', '_ga', '_ga_*', 'smclient', 'smuuid', 'smevent',
    ];
    private const PURPOSES = ['HTTP_SEC_PURPOSE', 'HTTP_PURPOSE', 'HTTP_X_PURPOSE', 'HTTP_X_MOZ'];

    /**
     * @param array<mixed> $server
     * @param list<string> $proxies
     * @param list<string> $otherCookies
     */
    public function __construct(
        private readonly array $server,
        private readonly array $proxies,
        private readonly array $otherCookies,
    ) {
    }

    public function server(string $name): string
    {
        return is_string($this->server[$name] ?? null) ? $this->server[$name] : '';
    }

    /** @return array<string, string> */
    public function page(): array
    {
        $url = $this->url($this->server('REQUEST_URI'));
        return array_filter(['url' => $url, 'referrer' => $this->server('HTTP_REFERER')]);
    }

    /** @return array<string, mixed> */
    public function visitor(): array
    {
        return array_filter([
            'ip' => $this->ip(),
            'user_agent' => $this->server('HTTP_USER_AGENT'),
            'language' => $this->server('HTTP_ACCEPT_LANGUAGE'),
            'cookies' => $this->cookies(),
        ]);
    }

    /** Returns the URL of a path on the request's site, or '' if there is no request. */
    public function url(string $path): string
    {
        $host = $this->forwarded('HOST') ?: $this->server('HTTP_HOST');
        $secure = !in_array(strtolower($this->server('HTTPS')), ['', 'off'], true)
            || strtolower($this->forwarded('PROTO')) === 'https';
        return $host === '' ? '' : ($secure ? 'https' : 'http') . "://$host$path";
    }

    /**
     * Reads the header, since $_COOKIE has changed the dots in names.
     *
     * @return array<string, string>
     */
    public function cookies(): array
    {
        [$kept, $patterns] = [[], [...self::VENDOR_COOKIES, ...$this->otherCookies]];
        foreach (explode(';', $this->server('HTTP_COOKIE')) as $pair) {
            [$name, $value] = explode('=', trim($pair), 2) + ['', ''];
            foreach ($patterns as $wanted) {
                if ($name === $wanted || $wanted[-1] === '*' && str_starts_with($name, substr($wanted, 0, -1))) {
                    $kept[$name] ??= trim($value, '"');
                }
            }
        }
        return array_filter($kept);
    }

    /** Gives $_SERVER the cookie that the browser's next request will have. An empty value removes it. */
    public static function replaceCookie(string $name, string $value): void
    {
        $others = preg_grep("/^\s*($name=|$)/", explode(';', $_SERVER['HTTP_COOKIE'] ?? ''), PREG_GREP_INVERT) ?: [];
        $_SERVER['HTTP_COOKIE'] = trim(implode(';', $value === '' ? $others : [...$others, " $name=$value"]));
    }

    public function isPrefetch(): bool
    {
        $purposes = array_map($this->server(...), self::PURPOSES);
        return $this->server('REQUEST_METHOD') === 'HEAD' || preg_grep('/prefetch|preview/', $purposes);
    }

    /** Returns the nearest address that is no trusted proxy. Whatever stands further left is the client's own claim. */
    private function ip(): string
    {
        $ip = $this->server('REMOTE_ADDR');
        $hops = array_filter(explode(',', $this->server('HTTP_X_FORWARDED_FOR')));
        while ($hops && $this->trusts($ip)) {
            $ip = trim(array_pop($hops));
        }
        return $ip;
    }

    /** Returns what the outermost proxy put in an X-Forwarded header, if the request is from a trusted one. */
    private function forwarded(string $name): string
    {
        $value = $this->server("HTTP_X_FORWARDED_$name");
        return $value !== '' && $this->trusts($this->server('REMOTE_ADDR')) ? trim(explode(',', $value)[0]) : '';
    }

    private function trusts(string $address): bool
    {
        $ip = self::bits($address);
        foreach ($this->proxies as $proxy) {
            [$network, $length] = explode('/', $proxy) + [1 => '128'];
            $network = self::bits($network);
            if ($network === '' || !is_numeric($length) || $length < 0) {
                error_log("postlude: the proxy $proxy is no address or network");
            } elseif (strlen($ip) === strlen($network) && strncmp($ip, $network, (int) $length) === 0) {
                return true;
            }
        }
        return false;
    }

    /** Returns an address, which may have a port, as ones and zeros, or '' if it is none. */
    private static function bits(string $address): string
    {
        $address = preg_replace(['/^\[(.*)\].*/', '/^(?:::ffff:)?(\d+\.[\d.]+)(?::\d+)?$/i'], '$1', trim($address));
        $bytes = unpack('C*', inet_pton((string) $address) ?: '') ?: [];
        return vsprintf(str_repeat('%08b', count($bytes)), $bytes);
    }
}

/** @internal Sets and removes Meta's cookies, as the Go library's meta.Client.RememberClick does. */
final class ClickCookies
{
    private const SECONDS = 90 * 24 * 3600;
    private const ID = '[\w-]{1,900}';
    private const FORM = '/^fb\.\d+\.\d+\.([^.\s]+)(\.[^.]{2}|\.[^.]{8})?$/';

    private readonly string $host;

    public function __construct(private readonly Request $request)
    {
        $this->host = (string) parse_url($request->url('/'), PHP_URL_HOST);
    }

    public function set(?string $domain): void
    {
        $domain = ltrim($domain ?? (string) preg_replace('/^www\./', '', $this->host), '.');
        [$page, $had] = [$this->request->page(), $this->request->cookies()];
        $stored = preg_match(self::FORM, $had['_fbc'] ?? '', $found) ? $found[1] : '';
        $click = self::fbclid($page['url'] ?? '') ?: $stored ?: self::fbclid($page['referrer'] ?? '');
        $new = array_filter([
            '_fbp' => preg_match(self::FORM, $had['_fbp'] ?? '') ? '' : random_int(1, 0x7fffffff),
            '_fbc' => $click === $stored ? '' : $click,
        ]);
        foreach ($new as $name => $id) {
            $value = sprintf('fb.%d.%.0F.%s', substr_count($domain, '.'), microtime(true) * 1000, $id);
            $this->write($name, $value, array_slice(self::domains($domain), 0, 1));
        }
    }

    public function remove(): void
    {
        foreach (array_intersect(['_fbp', '_fbc'], array_keys($this->request->cookies())) as $name) {
            $this->write($name, '', self::domains($this->host)); // The pixel may have chosen any of them.
        }
    }

    /** @param list<string> $domains */
    private function write(string $name, string $value, array $domains): void
    {
        if ($this->host === '') {
            return;
        } elseif (headers_sent()) {
            throw new RuntimeException('rememberClick came after the output began');
        }
        $secure = str_starts_with($this->request->url('/'), 'https:');
        foreach ($domains as $domain) {
            $options = ['expires' => time() + self::SECONDS, 'path' => '/', 'samesite' => 'Lax'];
            setrawcookie($name, $value, $options + compact('domain', 'secure'));
        }
        Request::replaceCookie($name, $value);
    }

    private static function fbclid(string $url): string
    {
        return preg_match('/[?&]fbclid=(' . self::ID . ')(&|#|$)/', $url, $found) ? $found[1] : '';
    }

    /** @return list<string> The domains that a cookie of the host can have, from its own up to '', the host alone. */
    private static function domains(string $host): array
    {
        $domains = [];
        for (; preg_match('/\.[a-z][\w-]*$/i', $host); $host = explode('.', $host, 2)[1]) {
            $domains[] = $host;
        }
        return [...$domains, ''];
    }
}

/** @internal Writes an event as the worker sends it to Meta, for the browser's pixel. */
final class Pixel
{
    private const NAMES = [
        'page_view' => 'PageView', 'view_item' => 'ViewContent', 'search' => 'Search', 'add_to_cart' => 'AddToCart',
        'add_to_wishlist' => 'AddToWishlist', 'begin_checkout' => 'InitiateCheckout', 'purchase' => 'Purchase',
        'add_payment_info' => 'AddPaymentInfo', 'sign_up' => 'CompleteRegistration', 'generate_lead' => 'Contact',
    ];

    /** @param array<string, mixed> $event */
    public static function call(array $event, string $id): string
    {
        $event = json_decode(encode($event), true); // Objects become arrays.
        $type = word($event, 'type');
        $name = self::NAMES[$type] ?? '';
        if ($type === 'custom') {
            $name = preg_replace('/^(.{50}).*/su', '$1', trim((string) ($event['name'] ?? '')));
        }
        if ($name === '') {
            return '';
        }
        $method = $type === 'custom' ? 'trackCustom' : 'track';
        $arguments = [$method, $name, (object) self::data($type, $event), ['eventID' => $id]];
        $json = encode($arguments, JSON_HEX_TAG | JSON_HEX_AMP | JSON_HEX_APOS | JSON_HEX_QUOT);
        return 'window.fbq&&fbq(' . substr($json, 1, -1) . ');';
    }

    /**
     * @param array<string, mixed> $event
     * @return array<string, mixed>
     */
    private static function data(string $type, array $event): array
    {
        $isCheckout = $type === 'begin_checkout' || $type === 'add_payment_info';
        $items = array_values(($event['items'] ?? []) ?: ($isCheckout ? $event['cart'] ?? [] : []));
        $grouped = count(array_filter(array_column($items, 'group_id'), isGiven(...))) === count($items);
        [$contents, $sum] = [[], 0];
        foreach ($items as $item) {
            [$price, $quantity] = [self::number($item['price'] ?? 0), self::number($item['quantity'] ?? 1) ?: 1.0];
            $sum += $price * $quantity;
            $contents[] = [
                'id' => trim((string) $item[$grouped ? 'group_id' : 'sku']),
                'quantity' => $quantity === floor($quantity) ? (int) $quantity : 1, // 1.5 kg are one piece.
            ];
        }
        $total = self::total(array_filter($event['order'] ?? [], isGiven(...)), $type === 'purchase' ? $sum : null);
        $value = $type === 'purchase' ? $total : ($total ?: $sum ?: self::number($event['properties']['value'] ?? 0));
        $currency = strtoupper(word($event, 'currency'));
        $priced = $currency !== '' && ($value > 0 || $type === 'purchase');
        $counted = $type === 'purchase' || $type === 'begin_checkout';
        return ($priced ? ['value' => round($value, 6), 'currency' => $currency] : []) + array_filter([
            'content_type' => $contents ? ($grouped ? 'product_group' : 'product') : '',
            'content_ids' => array_column($contents, 'id'),
            'contents' => $contents,
            'num_items' => $counted ? array_sum(array_column($contents, 'quantity')) : 0,
            'search_string' => $type === 'search' ? $event['query'] ?? '' : '',
        ]);
    }

    /**
     * @param array<string, mixed> $order
     * @param ?float $goods What a purchase's items come to.
     */
    private static function total(array $order, ?float $goods): float
    {
        $amount = fn (string $name): float => self::number($order[$name] ?? 0);
        return match (true) {
            isset($order['total']) => $amount('total'),
            isset($order['subtotal']) => $amount('subtotal') + $amount('shipping') + $amount('tax'),
            default => $goods === null ? 0 : max(0, $goods + $amount('shipping') - abs($amount('discount'))),
        };
    }

    /** Refuses forms such as "1.234,50", which only the worker reads. Meta then counts the worker's copy alone. */
    private static function number(mixed $amount): float
    {
        return is_numeric($amount) || !$amount
            ? (float) $amount
            : throw new RuntimeException('the pixel takes only plain numbers as amounts');
    }
}

/** @internal The right to make one call behind a breaker. */
final class Permit
{
    private function __construct(
        private readonly Worker $worker,
        private readonly string $route,
        private readonly string $permit,
        private readonly bool $probe,
    ) {
    }

    /** Returns null if there is no worker to ask. */
    public static function ask(Worker $worker, string $breaker): self|CircuitOpen|null
    {
        $route = '/v1/breakers/' . rawurlencode($breaker);
        $answer = $worker->ask("$route/permit", '');
        if (($answer?->body['error']['code'] ?? '') === 'CIRCUIT-OPEN') {
            return new CircuitOpen($breaker, $answer->retryAfter);
        }
        $granted = $answer?->expect(200);
        return $granted ? new self($worker, $route, $granted['permit'], $granted['probe']) : null;
    }

    /** Waits for the worker if the result can change the breaker's state, which the next call must meet. */
    public function report(mixed $result, ?callable $judge): void
    {
        $verdict = ($judge ? $judge($result) : null) ?? self::status($result)
            ?? ($result instanceof CircuitOpen ? 'neutral' : ($result instanceof Throwable ? 'failure' : 'success'));
        // Zero is the status of curl, and of others, for no answer.
        $report = is_int($verdict) && $verdict !== 0 ? ['status' => $verdict] : ['outcome' => $verdict ?: 'failure'];
        $body = encode(['permit' => $this->permit] + $report);
        if (!$this->probe && ($verdict === 'success' || $verdict === 200)) {
            $this->worker->tell("$this->route/result", $body);
        } else {
            $this->worker->ask("$this->route/result", $body)?->expect(204);
        }
    }

    /** Returns the HTTP status of a response, or of an exception of Guzzle, Symfony or Stripe. */
    private static function status(mixed $result): ?int
    {
        try {
            foreach (is_object($result) ? ['getStatusCode', 'getHttpStatus', 'getResponse'] : [] as $method) {
                if (method_exists($result, $method)) {
                    $found = $result->$method();
                    $isStatus = is_int($found) && $found >= 100 && $found <= 599;
                    return $method === 'getResponse' ? self::status($found) : ($isStatus ? $found : null);
                }
            }
            return null;
        } catch (Throwable) {
            return 0; // A lazy response fails only when it is read.
        }
    }
}

/** @internal Sends a page's lines in one post, behind those that wait in the spool. */
final class Sender
{
    /** How long a request may go on sending the spool, and how long the worker may take to store a post. */
    private const DRAIN_SECONDS = 1.0;
    private const STORE_SECONDS = 3.0;
    /** About what the request adds to an event. */
    private const VISIT_BYTES = 1024;

    /** @var list<string|Closure(): ?array<string, mixed>> Each is a line, or makes one. */
    private array $pending = [];
    private int $bytes = 0;
    private int $process = 0;
    private bool $ended = false;

    public function __construct(private readonly Worker $worker, private readonly Spool $spool)
    {
        // The second registration puts it behind the shop's own functions, which may still write or track.
        register_shutdown_function(fn () => register_shutdown_function($this->end(...)));
    }

    /** An exit in another shutdown function skips ours. */
    public function __destruct()
    {
        if (!$this->ended) {
            $this->end();
        }
    }

    /** @param array<string, mixed> $line */
    public function add(array $line): void
    {
        $json = encode($line);
        $this->push($json, strlen($json));
    }

    /** @param Closure(): ?array<string, mixed> $line Is called just before the post. */
    public function addLater(int $bytes, Closure $line): void
    {
        $this->push($line, $bytes + self::VISIT_BYTES);
    }

    /** @param bool $pageWaits Keeps it to one short post for each spool. */
    public function flush(bool $pageWaits = PHP_SAPI !== 'cli'): void
    {
        Worker::settle();
        $lines = $this->take();
        $deliver = fn (string $key, string $post): ?string => $this->deliver($key, $post, $pageWaits);
        $backlog = $this->spool->isInUse();
        if ($lines !== '' && !($backlog && $this->spool->append($lines))) {
            $key = Spool::newKey();
            if (($this->spool->isPaused() || $deliver($key, $lines) === null) && !$this->spool->keep($key, $lines)) {
                self::lose($lines, 'events and tasks');
            }
        }
        $deadline = microtime(true) + ($pageWaits ? 0 : self::DRAIN_SECONDS);
        while ($backlog && $this->spool->sendOldest($deliver) && microtime(true) < $deadline) {
            continue;
        }
        foreach ($this->spool->waitingServices() as $service) {
            $spool = $this->spool->of($service);
            $deliver = fn (string $key, string $post): ?string => $this->deliver($key, $post, $pageWaits, $service);
            while (!$this->spool->isPaused() && $spool->sendOldest($deliver) && microtime(true) < $deadline) {
                continue;
            }
        }
    }

    private function push(string|Closure $line, int $bytes): void
    {
        $this->disown();
        $this->pending[] = $line;
        $this->bytes += $bytes;
        if ($this->ended || $this->bytes >= Spool::FILE_BYTES) {
            $this->flush();
        }
    }

    /** Returns the pending lines. Each begins with its newline, to end a line that a crash cut short. */
    private function take(): string
    {
        $this->disown();
        [$pending, $this->pending, $this->bytes, $lines] = [$this->pending, [], 0, ''];
        foreach ($pending as $line) {
            $json = is_string($line) ? $line : safely('', fn (): string => ($made = $line()) ? encode($made) : '');
            $lines .= $json === '' ? '' : "\n$json";
        }
        return $lines;
    }

    /** Leaves the lines of a process that has forked to that process. */
    private function disown(): void
    {
        if (PHP_SAPI === 'cli' && $this->process !== processId()) {
            [$this->process, $this->pending, $this->bytes] = [processId(), [], 0];
        }
    }

    private function end(): void
    {
        $this->ended = true;
        safely(null, function (): void {
            $hasOwn = $this->pending || !Worker::isSettled();
            if ($hasOwn || $this->spool->isInUse() || $this->spool->waitingServices()) {
                $this->flush(pageWaits: !self::finishResponse());
            }
        });
    }

    /** Reports whether the shopper now has the whole page. */
    private static function finishResponse(): bool
    {
        if (function_exists('session_status') && session_status() === PHP_SESSION_ACTIVE) {
            // Its lock would hold up the shopper's next page. A fault of its handler must not lose the events.
            safely(false, session_write_close(...));
        }
        if (function_exists('ignore_user_abort')) { // Shared hosts disable it.
            ignore_user_abort(true);
        }
        foreach (['fastcgi_finish_request', 'litespeed_finish_request'] as $finish) {
            if (function_exists($finish)) {
                $finish();
                if (function_exists('usleep')) {
                    usleep(400); // The web server may need this core to pass the page on.
                }
                return true;
            }
        }
        return PHP_SAPI === 'cli';
    }

    /**
     * Returns what remains of the post. If the worker does not take it, it returns null and pauses the spool.
     *
     * @param ?string $from The service in whose spool the post waits.
     */
    private function deliver(string $key, string $post, bool $pageWaits, ?string $from = null): ?string
    {
        $waiting = $from === null ? $this->spool->waitingServices() : [];
        $path = '/v1/deferred?waiting=' . rawurlencode(implode(',', $waiting));
        $answer = $this->worker->post($path, $post, $pageWaits ? 0 : self::STORE_SECONDS, $key);
        if ($answer) {
            $this->spool->clearWorkerSilent();
        }
        if ($answer?->status === 202) {
            foreach ($answer->body['problems'] ?? [] as $problem) {
                error_log('postlude: an event or task was refused: ' . trim("$problem[field] $problem[message]"));
            }
            $left = $answer->body['left'] ?? [];
            foreach ($from === null ? $left : [] as $service => $lines) {
                if (!$this->spool->of((string) $service)->append($lines)) {
                    self::lose($lines, "events and tasks for $service");
                }
            }
            return $from === null ? '' : implode($left);
        } elseif ($answer?->status === 413) { // It would hold up all later posts.
            error_log("postlude: a post is set aside in the spool as $key.refused: $answer");
            return $this->spool->keep($key, $post, '.refused') ? '' : null;
        } elseif ($answer) {
            error_log("postlude: events and tasks wait in the spool: $answer");
        }
        $this->spool->pause();
        return null;
    }

    private static function lose(string $lines, string $what): void
    {
        error_log("postlude: $what were lost, " . substr_count($lines, "\n") . ' in all');
    }
}

/**
 * @internal The directory in which posts wait, shared by a shop's processes. Its files are a stored format:
 *
 *     open.jsonl       lines that were never sent, to which requests append
 *     KEY.jsonl        a post and its Idempotency-Key, which begins with the time
 *     KEY.refused      a post that is too large
 *     paused           the last post failed, at the file's time
 *     silent           the worker did not answer, at the file's time
 *     SERVICE.waiting  a spool of the lines that the worker handed back, because that service's queue is full
 */
final class Spool
{
    public const FILE_BYTES = 128 << 10;
    private const MAX_FILES = 2000;
    private const PAUSE_SECONDS = 3;
    /** Pages leave it to the posts after the response to find the worker again, unless none has tried for so long. */
    private const SILENCE_SECONDS = 30;
    private const POST = '/^\d{16}-[0-9a-f]{24}\.jsonl$/';

    private string $root;
    /** The root, or a service's directory in it. */
    private string $dir;
    private readonly bool $isInTemp;

    public function __construct(?string $dir, string $url)
    {
        $this->isInTemp = $dir === null;
        if ($dir === null) {
            $user = function_exists('posix_geteuid') ? posix_geteuid() : getenv('USER');
            $dir = sys_get_temp_dir() . '/postlude-' . substr(hash('sha256', "$user $url"), 0, 16);
        } elseif ($dir[0] !== '/' && $dir[0] !== '\\' && !str_contains($dir, ':')) {
            $dir = getcwd() . "/$dir"; // PHP may change the directory before the post.
        }
        $this->root = $this->dir = $dir;
    }

    /** Returns the spool of a service. */
    public function of(string $service): self
    {
        $spool = clone $this;
        $spool->dir = "$this->root/" . rawurlencode($service) . '.waiting';
        return $spool;
    }

    /** @return list<string> The services whose spools are in use. */
    public function waitingServices(): array
    {
        $services = array_map(rawurldecode(...), preg_filter('/\.waiting$/', '', $this->names()));
        return array_values(array_filter($services, fn (string $service): bool => $this->of($service)->isInUse()));
    }

    public static function newKey(): string
    {
        return sprintf('%.0F-%s', microtime(true) * 1e6, randomId());
    }

    /** Reports whether a new post must wait behind older ones, or for the worker. */
    public function isInUse(): bool
    {
        $names = $this->names();
        return $names && (array_intersect(['paused', 'open.jsonl'], $names) || preg_grep(self::POST, $names));
    }

    public function isPaused(): bool
    {
        return $this->age('paused') < self::PAUSE_SECONDS;
    }

    public function pause(): void
    {
        $this->write('paused', '-');
    }

    public function isWorkerSilent(): bool
    {
        return $this->age('silent') < self::SILENCE_SECONDS;
    }

    public function setWorkerSilent(): void
    {
        $this->write('silent', '-');
        $this->pause();
    }

    public function clearWorkerSilent(): void
    {
        if ($this->age('silent') < INF) {
            unlink("$this->dir/silent");
        }
    }

    /** Adds lines that were never sent, so that many pages can share a post. */
    public function append(string $lines): bool
    {
        return $this->locked('append.lock', LOCK_EX, function () use ($lines): bool {
            clearstatcache();
            $hasRoom = (int) filesize("$this->dir/open.jsonl") < self::FILE_BYTES || $this->hasRoom() && $this->seal();
            return $hasRoom && $this->write('open.jsonl', $lines, 'a');
        });
    }

    /** Keeps a post under its key, since the worker may have taken it. */
    public function keep(string $key, string $post, string $suffix = '.jsonl'): bool
    {
        return ($suffix === '.refused' || $this->hasRoom()) && $this->replace("$key$suffix", $post);
    }

    /**
     * Sends the oldest post, unless the spool is paused or another process is sending. It reports whether it did.
     *
     * @param Closure(string, string): ?string $deliver Takes the key and the post, and returns what remains of it.
     */
    public function sendOldest(Closure $deliver): bool
    {
        $send = function () use ($deliver): bool {
            if ($this->isPaused()) {
                return false;
            }
            if ($this->oldest() === null) {
                $this->locked('append.lock', LOCK_EX, $this->seal(...));
            }
            $key = $this->oldest();
            // With nothing to send, an empty post finds out whether the worker is back.
            $post = $key === null ? '' : file_get_contents("$this->dir/$key.jsonl");
            if ($post === false) {
                $this->pause();
                return $this->fault("$key.jsonl cannot be read");
            }
            $rest = $deliver($key ?? '', $post);
            if ($rest === null) {
                return false;
            } elseif ($rest !== '') { // It keeps its place, and needs a key that the worker has not seen.
                $this->pause();
                if ($rest === $post || $this->replace("$key.jsonl", $rest)) {
                    $newKey = strstr($key, '-', true) . '-' . randomId();
                    rename("$this->dir/$key.jsonl", "$this->dir/$newKey.jsonl");
                }
                return false;
            }
            unlink("$this->dir/paused");
            return $key === null || unlink("$this->dir/$key.jsonl");
        };
        return $this->isInUse() && $this->locked('send.lock', LOCK_EX | LOCK_NB, $send);
    }

    private function oldest(): ?string
    {
        $name = current(preg_grep(self::POST, $this->names()) ?: []);
        return $name ? basename($name, '.jsonl') : null;
    }

    /** Makes a post of the appended lines. The caller holds append.lock. */
    private function seal(): bool
    {
        return rename("$this->dir/open.jsonl", "$this->dir/" . self::newKey() . '.jsonl');
    }

    private function hasRoom(): bool
    {
        return count($this->names()) < self::MAX_FILES || $this->fault('it is full');
    }

    /** @return list<string> In order. */
    private function names(): array
    {
        return $this->isSafe() ? (scandir($this->dir) ?: []) : [];
    }

    /** Returns INF for a file that does not exist. One from the future, after the clock was set back, counts as old. */
    private function age(string $name): float
    {
        $time = $this->isSafe() ? filemtime("$this->dir/$name") : false;
        return $time === false ? INF : abs(microtime(true) - $time);
    }

    /** Reports whether the directory exists, and is not one that another user has put in our way. */
    private function isSafe(): bool
    {
        clearstatcache();
        if (!$this->isInTemp || PHP_OS_FAMILY === 'Windows') {
            return is_dir($this->root);
        }
        $stat = lstat($this->root);
        return $stat && ($stat['mode'] & 0170077) === 0040000
            && (!function_exists('posix_geteuid') || $stat['uid'] === posix_geteuid());
    }

    /** @return resource|false */
    private function open(string $name, string $mode): mixed
    {
        mkdir($this->root, 0700, true);
        $exists = $this->isSafe() && (mkdir($this->dir, 0700) || is_dir($this->dir));
        $file = $exists ? fopen("$this->dir/$name", $mode) : false;
        return $file && chmod("$this->dir/$name", 0600) ? $file : $this->fault('it is not this user\'s to write');
    }

    /** Writes all or nothing, since the caller sends by another way what could not be written. */
    private function write(string $name, string $text, string $mode = 'w'): bool
    {
        $file = $this->open($name, $mode);
        if (!$file) {
            return false;
        }
        $size = fstat($file)['size'];
        if (fwrite($file, $text) === strlen($text)) {
            return true;
        }
        ftruncate($file, $size);
        return $this->fault('its disk is full');
    }

    /** Writes a file that no other process may see in part. */
    private function replace(string $name, string $text): bool
    {
        if ($this->write("$name.tmp", $text) && rename("$this->dir/$name.tmp", "$this->dir/$name")) {
            return true;
        }
        unlink("$this->dir/$name.tmp");
        return false;
    }

    /** @param Closure(): bool $work */
    private function locked(string $name, int $operation, Closure $work): bool
    {
        $lock = $this->open($name, 'c'); // Closing it, on return, unlocks it.
        return $lock && flock($lock, $operation) && $work();
    }

    private function fault(string $cause): bool
    {
        error_log("postlude: the spool $this->dir cannot be used: $cause");
        return false;
    }
}

/** @internal Makes requests to the worker, and tells the shop's other processes when it does not answer. */
final class Worker
{
    /** Reads the answer to the last tell(). It is static because a process's clients share their connection. */
    private static ?Closure $settle = null;

    public function __construct(
        private readonly string $url,
        private readonly string $token,
        private readonly float $timeout,
        private readonly Spool $spool,
    ) {
    }

    /** Is post() for a page that waits, so it does not try a worker that has been silent. */
    public function ask(string $path, string $body, float $extraSeconds = 0): ?Answer
    {
        return $this->spool->isWorkerSilent() ? null : $this->post($path, $body, $extraSeconds);
    }

    /** Sends a request now, and leaves its empty answer for settle() to read. */
    public function tell(string $path, string $body): void
    {
        $connection = new Connection($this->url, $this->token, $this->timeout);
        self::settle();
        if (!$this->spool->isWorkerSilent() && $this->attempt(fn (): Connection => $connection->send($path, $body))) {
            self::$settle = fn (): ?array => $this->attempt($connection->receive(...))?->expect(204);
        }
    }

    public static function isSettled(): bool
    {
        return self::$settle === null;
    }

    public static function settle(): void
    {
        [$settle, self::$settle] = [self::$settle, null];
        if ($settle) {
            safely(null, $settle);
        }
    }

    /**
     * Returns null if the worker does not answer.
     *
     * @param float $extraSeconds What the worker may take once it has shown that it is running.
     */
    public function post(string $path, string $body, float $extraSeconds, string $key = ''): ?Answer
    {
        self::settle();
        $headers = ($key === '' ? '' : "Idempotency-Key: $key\r\n")
            // A running worker answers this at once, which tells a slow vendor or disk from a frozen worker.
            . ($extraSeconds > 0 ? "Expect: 100-continue\r\n" : '');
        $connection = new Connection($this->url, $this->token, $this->timeout);
        return $this->attempt(fn (): Answer => $connection->send($path, $body, $headers)->receive($extraSeconds));
    }

    /**
     * @template T
     * @param Closure(): T $step
     * @return ?T
     */
    private function attempt(Closure $step): mixed
    {
        try {
            return $step();
        } catch (Throwable $fault) { // A function that the host has disabled gives an Error.
            error_log('postlude: no answer from the worker: ' . $fault->getMessage());
            $this->spool->setWorkerSilent();
            return null;
        }
    }
}

/**
 * @internal Makes one HTTP request, on a socket that the process keeps from page to page. PHP's own
 * wrapper may be off, and connects each time. Every fault is thrown.
 */
final class Connection
{
    /** Chunk sizes, the one mark that a kept socket can carry. A page that dies leaves its socket BUSY. */
    private const IDLE = 8193;
    private const BUSY = 8194;

    /** @var resource|false */
    private mixed $socket = false;
    private string $unread = '';
    private float $deadline = 0;

    public function __construct(
        private readonly string $url,
        private readonly string $token,
        private readonly float $timeout,
    ) {
    }

    /** A socket whose answer was not read must not give it to another request. */
    public function __destruct()
    {
        if (is_resource($this->socket)) {
            fclose($this->socket);
        }
    }

    public function send(string $path, string $body, string $headers = ''): self
    {
        $this->deadline = hrtime(true) / 1e9 + $this->timeout;
        $url = parse_url(str_contains($this->url, '://') ? $this->url : "http://$this->url");
        [$transport, $port] = match (isset($url['host']) ? strtolower($url['scheme'] ?? '') : '') {
            'http' => ['tcp', $url['port'] ?? 80],
            'https' => ['tls', $url['port'] ?? 443],
            default => throw new RuntimeException('its URL must be such as http://127.0.0.1:8480'),
        };
        $this->open("$transport://$url[host]:$port/postlude-" . processId()); // A forked child gets its own.
        $request = 'POST ' . rtrim($url['path'] ?? '', '/') . "$path HTTP/1.1\r\nHost: $url[host]:$port\r\n"
            . ($this->token === '' ? '' : "Authorization: Bearer $this->token\r\n")
            . $headers . 'Content-Length: ' . strlen($body) . "\r\n\r\n$body";
        for (; $request !== ''; $request = substr($request, $sent)) {
            $this->limitWait();
            $sent = fwrite($this->socket, $request, 1 << 16) ?: throw new RuntimeException('it does not read');
        }
        return $this;
    }

    /** @param float $extraSeconds Is added to the timeout once the answer has begun. */
    public function receive(float $extraSeconds = 0): Answer
    {
        $this->deadline = hrtime(true) / 1e9 + $this->timeout;
        $head = $this->readUntil("\r\n\r\n");
        $this->deadline += $extraSeconds;
        $head = str_starts_with($head, 'HTTP/1.1 100') ? $this->readUntil("\r\n\r\n") : $head;
        $status = str_starts_with($head, 'HTTP/1.') ? (int) substr($head, 9, 3) : 0;
        if (in_array($status, [0, 502, 504], true)) { // The last two are a proxy's words for no answer.
            throw new RuntimeException($status ? "HTTP $status" : 'it does not speak HTTP');
        }
        $body = $this->read((int) self::header($head, 'Content-Length'));
        if (self::header($head, 'Transfer-Encoding') !== '') {
            do {
                $body .= $this->read($size = intval($this->readUntil("\r\n"), 16));
                $this->readUntil("\r\n");
            } while ($size > 0);
        }
        if (self::header($head, 'Connection') !== 'close') {
            stream_set_chunk_size($this->socket, self::IDLE);
            $this->socket = false;
        }
        return new Answer($status, (array) json_decode($body, true), (int) self::header($head, 'Retry-After'));
    }

    /** PHP replaces a kept socket that the worker has closed. */
    private function open(string $address): void
    {
        $flags = STREAM_CLIENT_CONNECT | STREAM_CLIENT_PERSISTENT;
        $this->socket = stream_socket_client($address, $code, $cause, $this->timeout, $flags)
            ?: throw new RuntimeException($cause ?: 'no connection');
        if (stream_set_chunk_size($this->socket, self::BUSY) === self::BUSY) {
            fclose($this->socket);
            $this->open($address);
        }
    }

    private static function header(string $head, string $name): string
    {
        return preg_match("/\n$name: *([^\r]*)/i", $head, $found) ? $found[1] : '';
    }

    private function readUntil(string $end): string
    {
        while (($at = strpos($this->unread, $end)) === false) {
            $this->fill();
        }
        return substr($this->read($at + strlen($end)), 0, $at);
    }

    private function read(int $bytes): string
    {
        while (strlen($this->unread) < $bytes) {
            $this->fill();
        }
        [$text, $this->unread] = [substr($this->unread, 0, $bytes), substr($this->unread, $bytes)];
        return $text;
    }

    private function fill(): void
    {
        $this->limitWait();
        $this->unread .= $more = (string) fread($this->socket, self::BUSY);
        if ($more === '' && stream_get_meta_data($this->socket)['eof']) {
            throw new RuntimeException('the connection ended early');
        }
    }

    private function limitWait(): void
    {
        $left = $this->deadline - hrtime(true) / 1e9;
        if ($left <= 0) {
            throw new RuntimeException('it timed out');
        }
        stream_set_timeout($this->socket, 0, (int) ($left * 1e6) + 1000);
    }
}

/** @internal The worker's answer to a request. */
final class Answer
{
    /** @param array<string, mixed> $body */
    public function __construct(
        public readonly int $status,
        public readonly array $body,
        public readonly int $retryAfter,
    ) {
    }

    /** @return array<string, mixed> The body, if the status is the one expected. */
    public function expect(int $status): array
    {
        return $this->status === $status ? $this->body : throw new RuntimeException((string) $this);
    }

    public function __toString(): string
    {
        return trim("the worker answered $this->status " . ($this->body['error']['message'] ?? ''));
    }
}

/**
 * @internal Runs our own code, so that neither an exception nor a warning reaches the shop.
 * @template T
 * @param T $otherwise
 * @param Closure(): T $work
 * @return T
 */
function safely(mixed $otherwise, Closure $work): mixed
{
    set_error_handler(static fn (): bool => true);
    try {
        return $work();
    } catch (Throwable $fault) {
        error_log('postlude: ' . $fault->getMessage());
        return $otherwise;
    } finally {
        restore_error_handler();
    }
}

/**
 * @internal
 * @param array<mixed> $value
 */
function encode(array $value, int $flags = JSON_UNESCAPED_SLASHES): string
{
    $json = json_encode($value, $flags | JSON_INVALID_UTF8_SUBSTITUTE | JSON_THROW_ON_ERROR);
    return strlen($json) <= 1 << 20 ? $json : throw new RuntimeException('an event or task has over 1 MiB');
}

/** @internal */
function resolve(mixed $option): mixed
{
    return $option instanceof Closure ? $option() : $option;
}

/** @internal */
function isGiven(mixed $value): bool
{
    return $value !== null && $value !== '';
}

/** @internal Reads one answer of a consent. Whatever is not a clear yes is a no. */
function choice(mixed $answer): ?bool
{
    $yes = ['1', 'true', 'yes', 'on', 'granted'];
    return $answer === null ? null : is_scalar($answer) && in_array(strtolower(trim((string) $answer)), $yes, true);
}

/**
 * @internal Returns a field such as an event's type, as the worker reads it.
 * @param array<string, mixed> $event
 */
function word(array $event, string $field): string
{
    $word = $event[$field] ?? null;
    $word = $word instanceof BackedEnum ? $word->value : $word;
    return is_string($word) ? strtolower(trim($word)) : '';
}

/**
 * @internal Returns an object's fields as its JSON has them. A cast would give its private ones.
 * @return array<mixed>
 */
function fields(mixed $part): array
{
    return (array) (is_object($part) ? json_decode(encode([$part]), true)[0] : $part);
}

/**
 * @internal Returns a field of an event's part, which may be an array or an object, as text.
 * @param array<string, mixed> $event
 */
function field(array $event, string $part, string $name): string
{
    return trim((string) (fields($event[$part] ?? [])[$name] ?? ''));
}

/** @internal Returns 0 on a host that has disabled the function. */
function processId(): int
{
    return function_exists('getmypid') ? (int) getmypid() : 0;
}

/**
 * @internal Returns the id that the shop gave an event or a task, if any.
 * @param array<string, mixed> $fields
 */
function givenId(array $fields): ?string
{
    $id = $fields['id'] ?? '';
    $id = is_array($id) ? throw new RuntimeException('an id must be text or a number') : trim((string) $id);
    return $id === '' ? null : $id;
}

/** @internal */
function randomId(): string
{
    return bin2hex(random_bytes(12));
}
