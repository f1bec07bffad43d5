package main

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/projectagora"
)

// startAds asks for sponsored products in the background. The function that it
// returns waits for them and reports their impressions, so call it once. In an
// outage it returns none, and the page leaves the shelf out.
func (s *shop) startAds(ctx context.Context, me *session, query string) func() []offer {
	wait := s.app.ProjectAgora.StartAds(ctx, projectagora.AdRequest{
		Placement: projectagora.SponsoredProducts, MaxAds: 2, SearchTerm: query,
		SessionID: me.ID, // the same as on the order, or the sale is credited to no ad
	})
	return func() []offer {
		var shelf []offer
		for _, ad := range wait().Value.Products {
			p, ok := findProduct(ad.SKU)
			if !ok {
				continue
			}
			shelf = append(shelf, offer{p, origin{AdID: ad.ID}})
			if err := s.app.ProjectAgora.ReportImpression(ctx, ad.ID); err != nil {
				slog.ErrorContext(ctx, "impression not reported", "error", err)
			}
		}
		return shelf
	}
}

// followAd reports a click and redirects, so that reloading the product's page
// does not bill the advertiser again.
func (s *shop) followAd(w http.ResponseWriter, r *http.Request) {
	l := lineFrom(r, r.PathValue("sku"))
	p, ok := findProduct(l.SKU)
	if !ok || l.AdID == "" {
		http.NotFound(w, r)
		return
	}
	if err := s.app.ProjectAgora.ReportClick(r.Context(), l.AdID); err != nil {
		slog.ErrorContext(r.Context(), "click not reported", "error", err)
	}
	http.Redirect(w, r, offer{p, l.origin}.url("/products/"), http.StatusSeeOther)
}

// recommended turns Advisable AI's answer into a shelf.
func recommended(answer integrations.Answer[advisable.Recommendation]) []offer {
	if answer.Stale {
		return nil // without this check, the page shows the last good answer during an outage
	}
	var shelf []offer
	for _, sku := range answer.Value.IDs {
		if p, ok := findProduct(sku); ok {
			shelf = append(shelf, offer{p, origin{RecommendationID: answer.Value.ID}})
		}
	}
	return shelf
}
