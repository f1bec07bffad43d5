package wiring

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

// A sqlBreakerStore is a SQL store whose errors name the variable to change.
type sqlBreakerStore struct {
	name string
	// with runs op on the underlying store.
	with func(ctx context.Context, op func(breaker.Store) error) error
}

func (s *sqlBreakerStore) String() string { return s.name }

func (s *sqlBreakerStore) Load(ctx context.Context, names []string) (data map[string][]byte, now time.Time, err error) {
	err = s.run(ctx, func(store breaker.Store) (err error) {
		data, now, err = store.Load(ctx, names)
		return err
	})
	return data, now, err
}

func (s *sqlBreakerStore) Swap(ctx context.Context, old []byte, next breaker.Record) (swapped bool, err error) {
	err = s.run(ctx, func(store breaker.Store) (err error) {
		swapped, err = store.Swap(ctx, old, next)
		return err
	})
	return swapped, err
}

func (s *sqlBreakerStore) Names(ctx context.Context) (names []string, err error) {
	err = s.run(ctx, func(store breaker.Store) (err error) {
		names, err = store.Names(ctx)
		return err
	})
	return names, err
}

func (s *sqlBreakerStore) run(ctx context.Context, op func(breaker.Store) error) error {
	err := s.with(ctx, op)
	if errors.Is(err, sqlstore.ErrTable) {
		return fmt.Errorf("%w; create it, or name another in APP_CB_STORE_TABLE", err)
	}
	return err
}

var errFileReplaced = errors.New("the file was deleted or replaced")

// A breakerFile is the breakers' SQLite file in the data directory. It is opened
// at each use until that works, and again after it was deleted or damaged.
type breakerFile struct {
	path   string
	config sqlstore.Config
	log    *slog.Logger

	lock   chan struct{} // guards what follows; a channel, so that a wait can end with its context
	file   *sqlitefile.File
	store  *sqlstore.Store
	closed bool
}

func (f *breakerFile) with(ctx context.Context, op func(breaker.Store) error) error {
	file, store, err := f.open(ctx)
	if err != nil {
		return err
	}
	return file.HandleDamage(ctx, op(store))
}

func (f *breakerFile) open(ctx context.Context) (*sqlitefile.File, *sqlstore.Store, error) {
	select {
	case f.lock <- struct{}{}:
		defer func() { <-f.lock }()
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	switch {
	case f.closed:
		return nil, nil, errors.New("the app is shut down")
	case f.file == nil:
		file, err := sqlitefile.Open(ctx, f.path, f.log)
		if err != nil {
			return nil, nil, err
		}
		if f.store, err = sqlstore.New(file.DB, f.config); err != nil {
			return nil, nil, errors.Join(err, file.Close())
		}
		f.file = file
	case f.file.Replaced():
		// After an error the breakers write their state back, so the new file gets it.
		err := errors.Join(errFileReplaced, f.file.Close())
		f.file = nil
		return nil, nil, err
	}
	return f.file, f.store, nil
}

func (f *breakerFile) close() error {
	f.lock <- struct{}{}
	defer func() { <-f.lock }()
	f.closed = true
	if f.file == nil {
		return nil
	}
	return f.file.Close()
}
