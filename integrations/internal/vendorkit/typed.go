package vendorkit

import (
	"context"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// IsCrawler reports whether the request behind the middleware is a crawler's.
func IsCrawler(ctx context.Context) bool {
	r := reqctx.From(ctx)
	return r != nil && event.Visitor{UserAgent: r.UserAgent()}.IsCrawler()
}

// SkipIfCrawler is [IsCrawler] for a typed report, and counts the skip on lane.
// Do not ask about a purchase: a payment's webhook may call itself a robot.
func SkipIfCrawler[T any](ctx context.Context, lane *runner.Lane[T]) bool {
	if !IsCrawler(ctx) {
		return false
	}
	lane.Skip(SkipCrawler)
	return true
}
