package testserver

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// RedisServer is one redis-server process.
type RedisServer struct {
	// Addr is its host and port, which stay the same across restarts.
	Addr string

	tb      testing.TB
	port    string
	launch  launch
	process *process // nil while stopped
}

// Redis starts a server that ends with the test. It keeps nothing on disk
// unless args, which go to redis-server, say so: "--appendonly", "yes".
func Redis(tb testing.TB, args ...string) *RedisServer {
	tb.Helper()
	return startRedis(tb, func() (config string, _ []string, _ error) { return "", args, nil })
}

// startRedis calls options for each attempt, for a configuration file and arguments.
func startRedis(tb testing.TB, options func() (config string, args []string, err error)) *RedisServer {
	tb.Helper()
	program, dir := find(tb, "redis-server"), tb.TempDir()
	s := &RedisServer{tb: tb}
	require.NoError(tb, retry(func() error {
		config, args, err := options()
		if err != nil {
			return err
		}
		if s.port, err = freePort(); err != nil {
			return err
		}
		s.Addr = loopback(s.port)
		file := filepath.Join(dir, "redis.conf")
		config = "bind 127.0.0.1\nport " + s.port + "\n" + config
		if !strings.Contains(config, "sentinel") {
			config += "save \"\"\n"
		}
		if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
			return err
		}
		s.launch = launch{program: program, args: append([]string{file}, args...), dir: dir, lastSignal: "KILL"}
		s.launch.ready = func() error { return s.answers(file) }
		s.process, err = s.launch.start()
		return err
	}))
	tb.Cleanup(s.Kill)
	return s
}

// answers checks that the server on our port has loaded its data, and is the
// one started from file rather than another test's.
func (s *RedisServer) answers(file string) error {
	client := redis.NewClient(&redis.Options{Addr: s.Addr, MaxRetries: -1})
	defer client.Close()
	if err := dial(s.Addr); err != nil { // go-redis would log each failed dial
		return err
	}
	info, err := client.Info(context.Background()).Result()
	switch {
	case redis.HasErrorPrefix(err, "NOAUTH"):
		return nil
	case err != nil:
		return err
	case !strings.Contains(info, file):
		return errors.New("another server has the port")
	case strings.Contains(info, "\nloading:1"):
		return errors.New("still loading")
	}
	return nil
}

// URL returns the server's redis:// URL.
func (s *RedisServer) URL() string { return "redis://" + s.Addr }

// Client returns a new client that honours deadlines and is closed with the test.
func (s *RedisServer) Client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.Addr, ContextTimeoutEnabled: true})
	s.tb.Cleanup(func() { client.Close() })
	return client
}

// Stop shuts the server down gracefully.
func (s *RedisServer) Stop() { s.end("TERM") }

// Kill ends the server as a crash would.
func (s *RedisServer) Kill() { s.end("KILL") }

func (s *RedisServer) end(signal string) {
	if s.process != nil {
		s.process.stop(signal)
		s.process = nil
	}
}

// Start starts a stopped server again, with the same address, arguments and files.
func (s *RedisServer) Start() {
	s.tb.Helper()
	if s.process != nil {
		return
	}
	var err error
	s.process, err = s.launch.start()
	require.NoError(s.tb, err)
}
