// Package redisconn makes go-redis clients from URLs:
//
//	redis://[USER:PASSWORD@]HOST[:PORT][/DB]
//	redis+sentinel://[USER:PASSWORD@]HOST[:PORT],.../MASTER[/DB][?sentinel_password=...]
//	redis+cluster://[USER:PASSWORD@]HOST[:PORT],...
//	unix://[USER:PASSWORD@]/PATH
//
// With rediss for redis, the connections use TLS. The query takes go-redis's
// options. No error holds a password.
package redisconn

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// Everything that uses Redis has somewhere else to turn, so it is better to
// learn of an outage soon than to ride it out: go-redis would dial 20 times,
// for up to 5 s each. Options in the URL win.
const (
	dialTimeout  = time.Second
	dialAttempts = 1
	retries      = 1
)

var errScheme = errors.New("must start with redis://, rediss://, redis+sentinel://, redis+cluster:// or unix://")

// Check reports what is wrong with the URL, if anything.
func Check(rawURL string) error {
	_, err := parse(rawURL)
	return err
}

// Open returns a client that honours its callers' deadlines. It connects at
// the first command.
func Open(rawURL string) (redis.UniversalClient, error) {
	open, err := parse(rawURL)
	if err != nil {
		return nil, err
	}
	return open(), nil
}

type opener func() redis.UniversalClient

func parse(rawURL string) (opener, error) {
	scheme, _, _ := strings.Cut(strings.ToLower(rawURL), "://")
	base, topology, _ := strings.Cut(scheme, "+")
	build := map[string]func(*url.URL, []string) (opener, error){"": single, "sentinel": sentinel, "cluster": cluster}[topology]
	if build == nil || base != "redis" && base != "rediss" && scheme != "unix" {
		return nil, errScheme
	}
	u, hosts, err := storeurl.Split(rawURL)
	if err != nil {
		return nil, err
	}
	u.Scheme = base
	return build(u, hosts)
}

func single(u *url.URL, hosts []string) (opener, error) {
	if len(hosts) > 1 {
		return nil, errors.New("lists several hosts: start it with redis+sentinel:// or redis+cluster://")
	}
	o, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, refused(err)
	}
	o.ContextTimeoutEnabled = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	o.MaxRetries = cmp.Or(o.MaxRetries, retries)
	failFast(&o.DialTimeout, &o.DialerRetries)
	return func() redis.UniversalClient { return redis.NewClient(o) }, nil
}

var errReplicas = errors.New("must not route to replicas: every command needs the master")

func sentinel(u *url.URL, hosts []string) (opener, error) {
	master, db, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
	if master == "" {
		return nil, errors.New("must name the master, as in redis+sentinel://HOST:26379,HOST:26379/mymaster")
	}
	query := u.Query()
	rest := u.Query()
	rest.Del("sentinel_username")
	rest.Del("sentinel_password")
	o, err := redis.ParseFailoverURL((&url.URL{Scheme: u.Scheme, Host: u.Host, Path: "/" + db, RawQuery: rest.Encode()}).String())
	if err != nil {
		return nil, refused(err)
	}
	o.MasterName, o.SentinelAddrs = master, addresses(hosts, "26379")
	o.SentinelUsername, o.SentinelPassword = query.Get("sentinel_username"), query.Get("sentinel_password")
	password, _ := u.User.Password()
	o.Username, o.Password = cmp.Or(u.User.Username(), o.Username), cmp.Or(password, o.Password)
	o.ContextTimeoutEnabled = true
	o.MaxRetries = cmp.Or(o.MaxRetries, retries)
	failFast(&o.DialTimeout, &o.DialerRetries)
	verifyEachHost(o.TLSConfig)
	if o.RouteByLatency || o.RouteRandomly || o.ReplicaOnly {
		return nil, errReplicas
	}
	return func() redis.UniversalClient { return redis.NewFailoverClient(o) }, nil
}

func cluster(u *url.URL, hosts []string) (opener, error) {
	if db := strings.Trim(u.Path, "/"); db != "" && db != "0" {
		return nil, errors.New("names a database, and a Redis Cluster has only database 0")
	}
	o, err := redis.ParseClusterURL(u.String())
	if err != nil {
		return nil, refused(err)
	}
	if o.RouteByLatency || o.RouteRandomly || o.ReadOnly {
		return nil, errReplicas
	}
	o.Addrs = append(addresses(hosts, "6379"), o.Addrs[1:]...)
	o.ContextTimeoutEnabled = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	failFast(&o.DialTimeout, &o.DialerRetries)
	if len(o.Addrs) > 1 { // a lone name is an endpoint, whose certificate the nodes share
		verifyEachHost(o.TLSConfig)
	}
	return func() redis.UniversalClient { return redis.NewClusterClient(o) }, nil
}

func failFast(timeout *time.Duration, attempts *int) {
	*timeout, *attempts = cmp.Or(*timeout, dialTimeout), cmp.Or(*attempts, dialAttempts)
}

// verifyEachHost checks each certificate against the host that was dialled.
// go-redis would check them all against the first.
func verifyEachHost(c *tls.Config) {
	if c != nil {
		c.ServerName = ""
	}
}

func addresses(hosts []string, port string) []string {
	addrs := make([]string, len(hosts))
	for i, host := range hosts {
		addrs[i] = storeurl.WithPort(host, port)
	}
	return addrs
}

// refused keeps the cause from go-redis's message and drops the part of the
// URL that it quotes.
func refused(err error) error {
	cause, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "redis: "), ":")
	return fmt.Errorf("is not a valid Redis URL: %s", cause)
}
