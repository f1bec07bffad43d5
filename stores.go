package postlude

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// sqlServers says how to reach each database whose driver the app imports.
var sqlServers = map[storeurl.Kind]struct {
	dialect sqlstore.Dialect
	drivers []string // as registered, best first
	module  string
}{
	storeurl.Postgres: {sqlstore.Postgres, []string{"pgx/v5", "pgx", "postgres"}, "github.com/jackc/pgx/v5/stdlib"},
	storeurl.MySQL:    {sqlstore.MySQL, []string{"mysql"}, "github.com/go-sql-driver/mysql"},
}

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
			if url := r.cfg.StoreURLOf(name); url != "" {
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
		url = "sqlite://" + filepath.Join(r.cfg.DataDir, breakersFile)
		if store, r.storeKind, err = r.openStore(ctx, url); err == nil {
			return url, store, nil
		}
		r.giveUpDataDir(ctx, err)
		fallthrough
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
		db, dialect, err := r.openDB(ctx, at)
		if err != nil {
			return nil, "", err
		}
		r.onClose(db.Close)
		store, err := sqlstore.New(db, sqlstore.Config{Dialect: dialect, Table: r.cfg.StoreTable, Namespace: r.cfg.Namespace})
		return store, at.Kind, err
	}
}

func (r *resources) openDB(ctx context.Context, at storeurl.Store) (*sql.DB, sqlstore.Dialect, error) {
	if at.Kind == storeurl.SQLite {
		file, err := sqlitefile.Open(ctx, at.Source, r.log)
		if err != nil {
			return nil, sqlstore.SQLite, err
		}
		return file.DB, sqlstore.SQLite, nil
	}
	server := sqlServers[at.Kind]
	i := slices.IndexFunc(server.drivers, func(name string) bool { return slices.Contains(sql.Drivers(), name) })
	if i < 0 {
		return nil, server.dialect, fmt.Errorf("the %s driver is missing: add import _ %q to your program", at.Kind, server.module)
	}
	db, err := sql.Open(server.drivers[i], at.Source)
	if err != nil || !parses(db, at.Source) {
		// The driver's own message may quote the password.
		return nil, server.dialect, fmt.Errorf("the %s driver refuses the URL: check its options", at.Kind)
	}
	// Breakers touch their store rarely, and the database is the shop's own.
	db.SetMaxOpenConns(4)
	db.SetConnMaxLifetime(5 * time.Minute)
	return db, server.dialect, nil
}

// parses closes db if its driver refuses source. pgx reads a source only as it
// connects, which it does not attempt under a context that has ended.
func parses(db *sql.DB, source string) bool {
	d, ok := db.Driver().(driver.DriverContext)
	if !ok {
		return true
	}
	ended, end := context.WithCancel(context.Background())
	end()
	connector, err := d.OpenConnector(source)
	if err == nil {
		_, err = connector.Connect(ended)
	}
	if err != nil && strings.HasPrefix(err.Error(), "cannot parse") {
		db.Close()
		return false
	}
	return true
}
