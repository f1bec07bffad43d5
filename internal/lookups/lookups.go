// Package lookups gives programs in other languages the vendors' ads and
// recommendations, with JSON for the query and the answer.
package lookups

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/projectagora"
)

// Vendors makes the lookups of the vendors that are offered.
type Vendors struct {
	Offered      []string
	Policy       event.Policy
	ProjectAgora *projectagora.Client
	Manago       *manago.Client
	Advisable    *advisable.Client
}

type operation func(context.Context, *Vendors, *query) Answer

// operations leaves out all that returns people: Manago's contacts, and Advisable's users and their interactions.
var operations = map[string]map[string]operation{
	projectagora.Service: {
		"ads": func(ctx context.Context, v *Vendors, q *query) Answer {
			return answerOf(v.ProjectAgora.Ads(ctx, q.adRequest()), (*Answer).setAds)
		},
		"banner_x": func(ctx context.Context, v *Vendors, q *query) Answer {
			return answerOf(v.ProjectAgora.BannerX(ctx, q.adRequest()), (*Answer).setBannerX)
		},
	},
	manago.Service: {
		"last_viewed": func(ctx context.Context, v *Vendors, _ *query) Answer {
			return answerOf(v.Manago.LastViewed(ctx, ""), (*Answer).setIDs)
		},
		"purchased_by_contact": func(ctx context.Context, v *Vendors, _ *query) Answer {
			return answerOf(v.Manago.PurchasedByContact(ctx, ""), (*Answer).setIDs)
		},
		"purchased_together": func(ctx context.Context, v *Vendors, q *query) Answer {
			return answerOf(v.Manago.PurchasedTogether(ctx, string(q.ItemID)), (*Answer).setIDs)
		},
		"most_purchased": func(ctx context.Context, v *Vendors, _ *query) Answer {
			return answerOf(v.Manago.MostPurchased(ctx), (*Answer).setIDs)
		},
	},
	advisable.Service: {
		"items_to_user":   recommend((*advisable.Client).ItemsToUser),
		"items_to_item":   recommend((*advisable.Client).ItemsToItem),
		"bought_together": recommend((*advisable.Client).BoughtTogether),
		"categories":      recommend((*advisable.Client).Categories),
		"popular":         recommend((*advisable.Client).Popular),
		"more":            recommend((*advisable.Client).More),
	},
}

func recommend(ask func(*advisable.Client, context.Context, advisable.Query) recommendation) operation {
	return func(ctx context.Context, v *Vendors, q *query) Answer {
		return answerOf(ask(v.Advisable, ctx, advisable.Query{
			UserID: q.visitor.UserID, ItemID: string(q.ItemID), ItemIDs: texts(q.ItemIDs),
			RecommendationID: string(q.RecommendationID), Algorithm: q.Algorithm, Count: int(q.Count),
		}), (*Answer).setRecommendation)
	}
}

func list[T any](known map[string]T) string {
	return strings.Join(slices.Sorted(maps.Keys(known)), ", ")
}

// Check returns an error unless each of the vendors has lookups.
func Check(vendors []string) error {
	if slices.ContainsFunc(vendors, func(name string) bool { return operations[name] == nil }) {
		return errors.New("must list some of " + list(operations))
	}
	return nil
}

// ErrNotFound matches the error for a vendor that is not offered, or an operation that it lacks.
var ErrNotFound = errors.New("there is no such lookup")

func (v *Vendors) offers(vendor string) error {
	if !slices.Contains(v.Offered, vendor) {
		return fmt.Errorf("%w: APP_WORKER_LOOKUPS lists %s", ErrNotFound, cmp.Or(strings.Join(v.Offered, ", "), "no vendor"))
	}
	return nil
}

// Ask makes a lookup. An error is the caller's mistake; the vendor's failure is in the answer.
func (v *Vendors) Ask(ctx context.Context, vendor, name string, body []byte) (Answer, error) {
	if err := v.offers(vendor); err != nil {
		return Answer{}, err
	}
	ask := operations[vendor][name]
	if ask == nil {
		return Answer{}, fmt.Errorf("%w: %s has %s", ErrNotFound, vendor, list(operations[vendor]))
	}
	q, err := readQuery(body, v.Policy)
	if err == nil && vendor == projectagora.Service {
		err = q.checkAds(name == "banner_x")
	}
	if err != nil {
		return Answer{}, err
	}
	return ask(q.asShopper(ctx), v, q), nil
}

// ReportAd defers the report that an ad of Project Agora was shown, or clicked.
func (v *Vendors) ReportAd(ctx context.Context, clicked bool, body []byte) error {
	if err := v.offers(projectagora.Service); err != nil {
		return err
	}
	q, err := readQuery(body, v.Policy)
	switch {
	case err != nil:
		return err
	case q.AdID == "":
		return errors.New("ad_id is required")
	case clicked:
		return v.ProjectAgora.ReportClick(q.asShopper(ctx), string(q.AdID))
	default:
		return v.ProjectAgora.ReportImpression(q.asShopper(ctx), string(q.AdID))
	}
}
