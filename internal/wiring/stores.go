package wiring

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/internal/storage/sqlconn"
	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// addStores gives the registry its common store, and single breakers theirs.
// Each URL is opened once, and now, so that a fault shows at the start.
func (r *resources) addStores(ctx context.Context, to *breaker.Config) error {
	if to.Disabled {
		r.storeKind = storeurl.None
		return nil
	}
	stores := map[string]breaker.Store{} // by URL; nil for none:
	if to.Store != nil {
		r.storeKind = custom
	} else {
		url, store, err := r.commonStore(ctx)
		if err != nil {
			return fmt.Errorf("APP_CB_STORE_URL: %w", err)
		}
		to.Store, stores[url] = store, store
	}
	for _, name := range slices.Sorted(maps.Keys(r.cfg.StoreURLs)) {
		url := r.cfg.StoreURLs[name]
		if _, ok := stores[url]; ok {
			continue
		}
		store, _, err := r.openStore(ctx, url)
		if err != nil {
			return fmt.Errorf("APP_CB_%s_STORE_URL: %w", name, err)
		}
		stores[url] = store
	}

	base, common := to.Settings, to.Store
	to.Settings = func(name string) (settings breaker.Settings, err error) {
		if base != nil {
			settings, err = base(name)
		}
		if settings.Store == nil {
			settings.Store = common
			if url := r.cfg.StoreURLs[envname.Capitals(name)]; url != "" {
				settings.Store = stores[url]
			}
			settings.Disabled = settings.Disabled || settings.Store == nil
		}
		return settings, err
	}
	return nil
}

// commonStore opens the store that was named, else the queue's Redis, else the
// file in the data directory, else memory.
func (r *resources) commonStore(ctx context.Context) (url string, store breaker.Store, err error) {
	switch {
	case r.cfg.StoreURL != "":
		url = r.cfg.StoreURL
	case r.cfg.RedisURL != "":
		url = r.cfg.RedisURL
	case r.cfg.DataDir != "":
		path := filepath.Join(r.cfg.DataDir, breakersFile)
		r.storeKind = storeurl.SQLite
		return "sqlite://" + path, r.fileStore(ctx, path), nil
	default:
		url = "memory:"
	}
	store, r.storeKind, err = r.openStore(ctx, url)
	return url, store, err
}

// openStore returns no store for none:.
func (r *resources) openStore(ctx context.Context, url string) (breaker.Store, storeurl.Kind, error) {
	at, err := storeurl.Parse(url)
	if err != nil {
		return nil, "", fmt.Errorf("the URL %w", err)
	}
	switch at.Kind {
	case storeurl.None:
		return nil, at.Kind, nil
	case storeurl.Memory:
		return breaker.NewMemoryStore(), at.Kind, nil
	case storeurl.Redis:
		client, err := r.redis(at.Source)
		if err != nil {
			return nil, "", err
		}
		return redisstore.New(client, redisstore.Config{Namespace: r.cfg.Namespace}), at.Kind, nil
	default:
		store, err := r.sqlStore(ctx, at)
		return store, at.Kind, err
	}
}

// fileStore never fails: until the file opens, the breakers use local state and
// report their store as unavailable.
func (r *resources) fileStore(ctx context.Context, path string) breaker.Store {
	file := &breakerFile{path: path, config: r.tableConfig(storeurl.SQLite), log: r.log, lock: make(chan struct{}, 1)}
	r.onClose(file.close)
	_, _, _ = file.open(ctx) // Now, because a call waits only briefly for the store.
	return &sqlBreakerStore{name: "sqlite file " + path, with: file.with}
}

func (r *resources) sqlStore(ctx context.Context, at storeurl.Store) (breaker.Store, error) {
	db, err := r.openDB(ctx, at)
	if err != nil {
		return nil, err
	}
	r.onClose(db.Close)
	store, err := sqlstore.New(db, r.tableConfig(at.Kind))
	if err != nil {
		return nil, err
	}
	with := func(_ context.Context, op func(breaker.Store) error) error { return op(store) }
	return &sqlBreakerStore{name: store.String(), with: with}, nil
}

// tableConfig relies on each SQL kind having the name of its dialect.
func (r *resources) tableConfig(kind storeurl.Kind) sqlstore.Config {
	return sqlstore.Config{Dialect: sqlstore.Dialect(kind), Table: r.cfg.StoreTable, Namespace: r.cfg.Namespace}
}

func (r *resources) openDB(ctx context.Context, at storeurl.Store) (*sql.DB, error) {
	if at.Kind != storeurl.SQLite {
		return sqlconn.Open(at)
	}
	return sqlitefile.CreateNamed(ctx, at.Source)
}
