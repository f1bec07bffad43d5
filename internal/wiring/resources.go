package wiring

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/storage/redisconn"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

// The files in the data directory.
const (
	queueFile    = "queue.db"
	breakersFile = "breakers.db"
)

// custom is the kind of a queue or store that the caller brought.
const custom storeurl.Kind = "custom"

// resources opens the connections and files of an app, and closes them.
type resources struct {
	cfg     envconfig.Config
	log     *slog.Logger
	clients map[string]redis.UniversalClient // by URL
	closers []func() error

	queueKind, storeKind storeurl.Kind
}

func newResources(cfg *envconfig.Config, log *slog.Logger) *resources {
	r := &resources{cfg: *cfg, log: log, clients: map[string]redis.UniversalClient{}}
	r.cfg.StoreURLs = maps.Clone(cfg.StoreURLs) // read for as long as the app runs
	if dir, err := filepath.Abs(cfg.DataDir); err == nil && cfg.DataDir != "" {
		r.cfg.DataDir = dir
	}
	return r
}

func (r *resources) onClose(f func() error) { r.closers = append(r.closers, f) }

// close closes everything, the last opened first.
func (r *resources) close() error {
	var errs []error
	for _, f := range slices.Backward(r.closers) {
		errs = append(errs, f())
	}
	return errors.Join(errs...)
}

// redis returns the one client for url.
func (r *resources) redis(url string) (redis.UniversalClient, error) {
	if client, ok := r.clients[url]; ok {
		return client, nil
	}
	redisconn.LogTo(r.log)
	client, err := redisconn.Open(url)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL %w", err)
	}
	r.clients[url] = client
	r.onClose(client.Close)
	return client, nil
}

// addQueues gives the runner Redis with the file behind it, or the file alone.
func (r *resources) addQueues(ctx context.Context, to *runner.Config) error {
	switch {
	case to.Queue != nil:
		r.queueKind = custom
	case r.cfg.RedisURL != "":
		client, err := r.redis(r.cfg.RedisURL)
		if err != nil {
			return err
		}
		to.Queue = redisqueue.New(client, redisqueue.Config{Namespace: r.cfg.Namespace, MaxBytes: r.cfg.MaxQueueBytes, Logger: r.log})
		r.onClose(to.Queue.Close)
		r.queueKind = storeurl.Redis
	default:
		r.queueKind = storeurl.Memory
		if to.Queue = r.fileQueue(ctx, to.Mode != runner.ModeQueue); to.Queue != nil {
			r.queueKind = storeurl.SQLite
		}
		return nil
	}
	if to.Spill == nil {
		to.Spill = r.fileQueue(ctx, true)
	}
	return nil
}

// fileQueue returns nil if there is no data directory, or if the file cannot be opened
// and the caller cannot start without it.
func (r *resources) fileQueue(ctx context.Context, keepTrying bool) runner.Queue {
	if r.cfg.DataDir == "" {
		return nil
	}
	cfg := filequeue.Config{Namespace: r.cfg.Namespace, MaxBytes: r.cfg.MaxQueueBytes, Logger: r.log, KeepTrying: keepTrying}
	if r.cfg.RedisURL != "" { // The file is then empty, unless Redis has been down.
		cfg.Poll = time.Second
		cfg.Background = !r.cfg.Runner.LeaveBacklog // A short command reports on the file at once.
	}
	queue, err := filequeue.Open(ctx, filepath.Join(r.cfg.DataDir, queueFile), cfg)
	if err != nil {
		r.log.ErrorContext(ctx, "cannot use the data directory", "variable", "APP_DEFERRED_TASK_DATA_DIR", "dir", r.cfg.DataDir, "error", err)
		return nil
	}
	r.onClose(queue.Close)
	return queue
}
