package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

// Sale is the webhook that tells a merchant of an order.
type Sale struct {
	Merchant string `json:"merchant"`
	Order    int64  `json:"order"`
	SKU      string `json:"sku"`
}

// Stock is an update of the search index.
type Stock struct {
	SKU  string `json:"sku"`
	Left int    `json:"left"`
}

type shop struct {
	db       *sql.DB
	webhooks *runner.Lane[Sale]
	index    *runner.Lane[Stock]
}

func newShop(r *runner.Runner, db *sql.DB, searchURL string) (s *shop, err error) {
	s = &shop{db: db}
	s.webhooks, err = runner.Register(r, runner.Service[Sale]{
		Name:      "webhooks",
		Partition: func(sale Sale) string { return sale.Merchant }, // One merchant's outage delays no other.
		Send:      func(ctx context.Context, sales []Sale) error { return s.notify(ctx, sales[0]) },
	})
	if err != nil {
		return nil, err
	}
	s.index, err = runner.Register(r, runner.Service[Stock]{
		Name:      "index",
		BatchSize: 100,
		Linger:    200 * time.Millisecond,
		Send:      func(ctx context.Context, batch []Stock) error { return post(ctx, searchURL, batch) },
	})
	return s, err
}

func (s *shop) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /checkout/{sku}", s.checkout)
	return mux
}

func (s *shop) checkout(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	sale, stock, err := s.sell(ctx, r.PathValue("sku"))
	switch {
	case errors.Is(err, sql.ErrNoRows):
		http.Error(w, "sold out", http.StatusConflict)
		return
	case err != nil:
		slog.ErrorContext(ctx, "checkout failed", "error", err)
		http.Error(w, "please try again", http.StatusInternalServerError)
		return
	}
	// Of a product's waiting updates, only the newest is sent.
	if err := s.index.Defer(ctx, stock, runner.Key(stock.SKU)); err != nil {
		slog.ErrorContext(ctx, "the index is out of date", "error", err)
	}
	fmt.Fprintln(w, "order", sale.Order)
}

// sell stores an order. The merchant is told of it if and only if it commits.
func (s *shop) sell(ctx context.Context, sku string) (Sale, Stock, error) {
	sale, stock := Sale{SKU: sku}, Stock{SKU: sku}
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return sale, stock, err
	}
	defer func() { _ = tx.Rollback() }() // It fails after a commit.
	const take = `UPDATE products SET stock = stock - 1 WHERE sku = ? AND stock > 0 RETURNING merchant, stock`
	if err := tx.QueryRowContext(ctx, take, sku).Scan(&sale.Merchant, &stock.Left); err != nil {
		return sale, stock, err
	}
	if err := tx.QueryRowContext(ctx, `INSERT INTO orders (sku) VALUES (?) RETURNING id`, sku).Scan(&sale.Order); err != nil {
		return sale, stock, err
	}
	if err := s.webhooks.DeferTx(ctx, tx, sale); err != nil {
		return sale, stock, err
	}
	return sale, stock, tx.Commit()
}

func (s *shop) notify(ctx context.Context, sale Sale) error {
	var url string
	if err := s.db.QueryRowContext(ctx, `SELECT webhook_url FROM merchants WHERE name = ?`, sale.Merchant).Scan(&url); err != nil {
		return err
	}
	return post(ctx, url, sale)
}
