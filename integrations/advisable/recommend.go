package advisable

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

// Query says what a recommendation is for. Each method of [Client] names the
// fields that it needs. Without them it is skipped, as "no_user_id", "no_items"
// or "no_recommendation_id", so a guest's page or an empty cart needs no check.
type Query struct {
	// UserID and ItemID are the shop's own ids.
	UserID, ItemID string
	// ItemIDs are the items of a basket.
	ItemIDs []string
	// RecommendationID is the [Recommendation.ID] to get more of.
	RecommendationID string
	// Algorithm is the vendor's name for one. By default the vendor chooses.
	Algorithm string
	// Count is how many ids are wanted. The vendor's default is 4.
	Count int
}

// Recommendation is the vendor's choice of items, users or categories.
type Recommendation struct {
	// ID credits later interactions to this recommendation, and is for
	// [Client.More].
	ID string
	// IDs are those of the items, users or categories, in the vendor's order.
	IDs []string
}

// ItemsToUser recommends items to the taste of UserID, by Algorithm if set.
//
// Like the other five kinds, it waits for at most [Config.LookupTimeout], and
// falls back on its last good answer to the same query.
func (c *Client) ItemsToUser(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	return c.recommend(ctx, c.paths.ItemsToUser, q, need(q.UserID != "", skipNoUser))
}

// ItemsToItem recommends items related to ItemID, for UserID if set.
func (c *Client) ItemsToItem(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	return c.recommend(ctx, c.paths.ItemsToItem, q, need(q.ItemID != "", vendorkit.SkipNoItems))
}

// UsersToItem recommends users who are likely to want ItemID.
func (c *Client) UsersToItem(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	return c.recommend(ctx, c.paths.UsersToItem, q, need(q.ItemID != "", vendorkit.SkipNoItems))
}

// BoughtTogether recommends items often bought with ItemIDs, or with ItemID if
// there are none.
func (c *Client) BoughtTogether(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	if len(q.ItemIDs) == 0 && q.ItemID != "" {
		q.ItemIDs = []string{q.ItemID}
	}
	return c.recommend(ctx, c.paths.BoughtTogether, q, need(len(q.ItemIDs) > 0, vendorkit.SkipNoItems))
}

// Categories recommends the categories that UserID is most active in.
func (c *Client) Categories(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	return c.recommend(ctx, c.paths.Categories, q, need(q.UserID != "", skipNoUser))
}

// Popular recommends the best sellers, the same for everyone.
func (c *Client) Popular(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	return c.recommend(ctx, c.paths.Popular, q, nil)
}

// More continues the recommendation RecommendationID. It is never stale: an
// earlier answer would repeat what the page already shows.
func (c *Client) More(ctx context.Context, q Query) integrations.Answer[Recommendation] {
	return lookup.Ask(ctx, c.lookups, c.question(c.paths.More, q, need(q.RecommendationID != "", "no_recommendation_id")))
}

// need returns the skip for reason, unless the query has what it needs.
func need(has bool, reason lookup.Skip) error {
	if has {
		return nil
	}
	return reason
}

func (c *Client) recommend(ctx context.Context, template string, q Query, lack error) integrations.Answer[Recommendation] {
	question := c.question(template, q, lack)
	question.Cached = true
	return lookup.Ask(ctx, c.lookups, question)
}

func (c *Client) question(template string, q Query, lack error) lookup.Question[Recommendation] {
	return lookup.Question[Recommendation]{
		Request: func() (destination.Request, error) {
			if lack != nil {
				return destination.Request{}, lack
			}
			values := args{
				argUser: {q.UserID}, argItem: {q.ItemID}, argItems: q.ItemIDs,
				argRecommendation: {q.RecommendationID}, argAlgorithm: {q.Algorithm},
			}
			switch {
			case q.Count < 0:
				return destination.Request{}, errors.New("field Count must not be negative")
			case q.Count > 0:
				values[argCount] = []string{strconv.Itoa(q.Count)}
			}
			return c.request(http.MethodGet, template, values)
		},
		Read: readRecommendation,
	}
}

func readRecommendation(resp *destination.Response) (Recommendation, error) {
	reply, err := decode[struct {
		ID                       lookup.ID `json:"recommendation_id"`
		Items, Users, Categories []lookup.ID
	}](resp)
	if err != nil {
		return Recommendation{}, err
	}
	if reply.ID == "" && reply.Items == nil && reply.Users == nil && reply.Categories == nil {
		return Recommendation{}, unexpected(resp)
	}
	ids := slices.Concat(reply.Items, reply.Users, reply.Categories)
	return Recommendation{ID: string(reply.ID), IDs: lookup.Strings(ids)}, nil
}
