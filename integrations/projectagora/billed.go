package projectagora

import (
	"context"
	"fmt"
	"slices"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// maxAdID is far above the length of real ids, and keeps a URL within what
// servers take.
const maxAdID = 4000

// ReportImpression defers the report that an ad was shown. Pass the ad's ID
// unchanged. The advertiser is billed for it, so a call that gets no answer is
// not repeated: it becomes a dead letter. It holds nothing but the ad's id, and
// needs no consent. A crawler's request causes no call.
func (c *Client) ReportImpression(ctx context.Context, adID string, opts ...runner.Option) error {
	return c.reportBilled(ctx, adID, task{Impression: adID}, opts)
}

// ReportClick defers the report that an ad was clicked, on the terms of
// [Client.ReportImpression].
func (c *Client) ReportClick(ctx context.Context, adID string, opts ...runner.Option) error {
	return c.reportBilled(ctx, adID, task{Click: adID}, opts)
}

func (c *Client) reportBilled(ctx context.Context, adID string, t task, opts []runner.Option) error {
	if !c.Enabled() {
		return nil
	}
	if len(adID) > maxAdID {
		return fmt.Errorf("projectagora: adID must be at most %d bytes", maxAdID)
	}
	if _, err := destination.PathSegment(adID); err != nil {
		return fmt.Errorf("projectagora: adID %w", err)
	}
	if vendorkit.SkipIfCrawler(ctx, c.lane) {
		return nil
	}
	return c.lane.Defer(ctx, t, slices.Concat(opts, []runner.Option{runner.NoResend()})...)
}
