package redisqueue

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// keyBytes is about what a version or a claim takes of Redis's memory.
const keyBytes = 200

// KEYS: totals, then the versions. ARGV: their ttl in milliseconds, "1" to only read, then a version
// for each. Returns the versions after the change.
var advanceScript = redis.NewScript(despiteOOM + `
local latest = {}
for i = 1, #KEYS - 1 do
	local key = KEYS[i + 1]
	local version, ttl, old = ARGV[i + 2], tonumber(ARGV[1]), redis.call("GET", key)
	if old and tonumber(old) > tonumber(version) then version = old end
	if ARGV[2] ~= "1" then
		if old then ttl = math.max(ttl, redis.call("PTTL", key)) end
		redis.call("SET", key, version, "PX", string.format("%d", ttl))
	end
	latest[i] = version
end
return latest`)

// KEYS: the versions. ARGV: the longest ttl of one to delete. Returns 0.
var forgetScript = redis.NewScript(`
for _, key in ipairs(KEYS) do
	if redis.call("PTTL", key) <= tonumber(ARGV[1]) then redis.call("DEL", key) end
end
return 0`)

// KEYS: totals, then the claims, each stored as "at owner". ARGV: "1" to add no claim with a
// window, then owner, at, window and ttl of each. Returns the owners. See backend.Claim.Against.
var claimScript = redis.NewScript(despiteOOM + `
local owners = {}
for i = 1, #KEYS - 1 do
	local owner, at, window, ttl = unpack(ARGV, 4 * i - 2, 4 * i + 1)
	local stored, replaces = redis.call("GET", KEYS[i + 1]), ARGV[1] ~= "1" or window == "0"
	if stored then
		local storedAt, storedOwner = string.match(stored, "^(%S+) (.*)")
		local apart = at - storedAt
		replaces = apart >= 0
		if storedOwner ~= owner and (window == "0" or math.abs(apart) < tonumber(window)) then
			owner, replaces = storedOwner, false
		end
	end
	if replaces then redis.call("SET", KEYS[i + 1], at .. " " .. owner, "PX", ttl) end
	owners[i] = owner
end
return owners`)

// KEYS: the claims. ARGV: their owners. Returns 0.
var releaseScript = redis.NewScript(`
for i, key in ipairs(KEYS) do
	if string.match(redis.call("GET", key) or "", "^%S+ (.*)") == ARGV[i] then redis.call("DEL", key) end
end
return 0`)

// KEYS: totals. ARGV: a length. Returns the wait. Times are microseconds on Redis's clock.
var reserveScript = redis.NewScript(despiteOOM + `
local time = redis.call("TIME")
local now = time[1] * 1000000 + time[2]
local start = math.max(now, tonumber(redis.call("HGET", KEYS[1], "reserved") or 0))
redis.call("HSET", KEYS[1], "reserved", string.format("%d", start + ARGV[1]))
return start - now`)

// admitKeys returns "1" and the cause if Redis has no room for n more keys.
func (q *queue) admitKeys(ctx context.Context, service string, n int) (flag string, full, err error) {
	if err = q.admit(ctx, service, n*keyBytes, backend.Room.AdmitRecords); errors.Is(err, backend.ErrFull) {
		return "1", err, nil
	}
	return "0", nil, err
}

func (q *queue) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	onlyRead, full, err := q.admitKeys(ctx, service, len(versions))
	if err != nil {
		return nil, err
	}
	k, names := q.keys(service), slices.Collect(maps.Keys(versions))
	keys, args := []string{k.totals()}, []string{itoa(ttl.Milliseconds()), onlyRead}
	for _, name := range names {
		keys, args = append(keys, k.version(name)), append(args, itoa(versions[name]))
	}
	stored, err := advanceScript.Run(ctx, q.redis, keys, args).StringSlice()
	latest := make(map[string]int64, len(stored))
	for i, version := range stored {
		latest[names[i]] = atoi(version)
	}
	return latest, cmp.Or(err, full)
}

func (q *queue) Forget(ctx context.Context, service string, names []string, expiringWithin time.Duration) error {
	k, keys := q.keys(service), make([]string, len(names))
	for i, name := range names {
		keys[i] = k.version(name)
	}
	return forgetScript.Run(ctx, q.redis, keys, expiringWithin.Milliseconds()).Err()
}

func (q *queue) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	addNone := "0"
	if slices.ContainsFunc(claims, func(c backend.Claim) bool { return c.Window > 0 }) {
		var err error
		if addNone, _, err = q.admitKeys(ctx, service, len(claims)); err != nil {
			return nil, err
		}
	}
	k := q.keys(service)
	keys, args := []string{k.totals()}, []string{addNone}
	for _, c := range claims {
		keys, args = append(keys, k.claim(c.Key)), append(args, c.Owner, itoa(c.At), itoa(c.Window), itoa(c.TTL.Milliseconds()))
	}
	return claimScript.Run(ctx, q.redis, keys, args).StringSlice()
}

func (q *queue) Release(ctx context.Context, service string, claims []backend.Claim) error {
	k := q.keys(service)
	var keys, owners []string
	for _, c := range claims {
		keys, owners = append(keys, k.claim(c.Key)), append(owners, c.Owner)
	}
	return releaseScript.Run(ctx, q.redis, keys, owners).Err()
}

func (q *queue) Reserve(ctx context.Context, service string, length time.Duration) (time.Duration, error) {
	wait, err := reserveScript.Run(ctx, q.redis, []string{q.keys(service).totals()}, length.Microseconds()).Int64()
	return time.Duration(wait) * time.Microsecond, err
}
