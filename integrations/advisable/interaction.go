package advisable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// InteractionType says what a user did with an item.
type InteractionType string

// The types of interaction.
const (
	View         InteractionType = "view"
	CartAddition InteractionType = "cart_addition"
	Purchase     InteractionType = "purchase"
	Bookmark     InteractionType = "bookmark"
	Rating       InteractionType = "rating"
)

var errType = errors.New("the type must be one of the InteractionType constants")

func (t InteractionType) valid() bool {
	return slices.Contains([]InteractionType{View, CartAddition, Purchase, Bookmark, Rating}, t)
}

// Interaction is one thing that a user did with one item. A field that does not
// belong to the type is not sent.
type Interaction struct {
	// Type, UserID and ItemID are required. The ids are the shop's own.
	Type           InteractionType
	UserID, ItemID string
	// Time defaults to now. Give all lines of an order the same: that is how the
	// vendor learns what is bought together.
	Time time.Time
	// RecommendationID is the [Recommendation.ID] that the user acted on.
	RecommendationID string
	// Consent is read as in a tracked event: this vendor needs marketing.
	Consent event.Consent

	// Duration is how long a [View] lasted.
	Duration time.Duration
	// Price and Quantity belong to a [CartAddition] or a [Purchase]: the price
	// paid, assumed to be that of one piece, and the vendor's amount.
	Price    float64
	Quantity int
	// Value is a [Rating], from 0 to 5.
	Value float64
}

type interaction struct {
	UserID           string   `json:"user_id"`
	ItemID           string   `json:"item_id"`
	Timestamp        int64    `json:"timestamp"`
	Price            float64  `json:"price,omitzero"`
	Amount           int      `json:"amount,omitzero"`
	Value            *float64 `json:"value,omitzero"`
	Duration         int64    `json:"duration,omitzero"`
	RecommendationID string   `json:"recommendation_id,omitzero"`
}

// ReportInteraction defers in. A purchase has high priority, and nothing
// supersedes it.
func (c *Client) ReportInteraction(ctx context.Context, in Interaction, opts ...runner.Option) error {
	if !c.Enabled() {
		return nil
	}
	if err := in.validate(); err != nil {
		return fmt.Errorf("advisable: interaction: %w", err)
	}
	if !vendorkit.AdmitReport(ctx, c.lane, c.policy, vendorkit.Report{Consent: in.Consent, Purchase: in.Type == Purchase}) {
		return nil
	}
	if in.Type == Purchase {
		opts = vendorkit.PurchaseOptions(opts)
	}
	return c.lane.Defer(ctx, in.task(), opts...)
}

func (in *Interaction) validate() error {
	switch {
	case !in.Type.valid():
		return errType
	case in.UserID == "":
		return errors.New("field UserID is required")
	case in.ItemID == "":
		return errors.New("field ItemID is required")
	case in.Duration < 0:
		return errors.New("field Duration must not be negative")
	case !vendorkit.IsAmount(in.Price):
		return errors.New("field Price must be a number from 0")
	case in.Quantity < 0:
		return errors.New("field Quantity must not be negative")
	case !(in.Value >= 0 && in.Value <= 5):
		return errors.New("field Value must be from 0 to 5")
	}
	return nil
}

func (in *Interaction) task() task {
	out := &interaction{
		UserID: in.UserID, ItemID: in.ItemID, RecommendationID: in.RecommendationID,
		Timestamp: cmp.Or(in.Time, time.Now()).UnixMilli(),
	}
	switch in.Type {
	case View:
		out.Duration = in.Duration.Milliseconds()
	case CartAddition, Purchase:
		out.Price, out.Amount = event.Round(in.Price), in.Quantity
	case Rating:
		out.Value = new(in.Value)
	case Bookmark:
	}
	return task{Type: in.Type, Interaction: out}
}

// Interactions lists a user's interactions of one type, as far as the vendor's
// first answer goes. It is never stale. An empty userID is skipped as
// "no_user_id".
func (c *Client) Interactions(ctx context.Context, userID string, t InteractionType) integrations.Answer[[]Interaction] {
	return lookup.Ask(ctx, c.lookups, lookup.Question[[]Interaction]{
		Request: func() (destination.Request, error) {
			switch {
			case !t.valid():
				return destination.Request{}, errType
			case userID == "":
				return destination.Request{}, lookup.Skip(skipNoUser)
			}
			values := args{argUser: {userID}, argType: {lastSegment(c.paths.of(t))}}
			return c.request(http.MethodGet, c.paths.Interactions, values)
		},
		Read: func(resp *destination.Response) ([]Interaction, error) { return readInteractions(resp, t) },
	})
}

func readInteractions(resp *destination.Response, t InteractionType) ([]Interaction, error) {
	reply, err := decode[[]struct {
		UserID           lookup.ID     `json:"user_id"`
		ItemID           lookup.ID     `json:"item_id"`
		RecommendationID lookup.ID     `json:"recommendation_id"`
		Timestamp        lookup.Number `json:"timestamp"`
		Duration         lookup.Number `json:"duration"`
		Price            lookup.Number `json:"price"`
		Amount           lookup.Number `json:"amount"`
		Value            lookup.Number `json:"value"`
	}](resp)
	var all []Interaction
	for _, r := range reply {
		in := Interaction{
			Type: t, UserID: string(r.UserID), ItemID: string(r.ItemID), RecommendationID: string(r.RecommendationID),
			Duration: time.Duration(r.Duration) * time.Millisecond,
			Price:    float64(r.Price), Quantity: int(r.Amount), Value: float64(r.Value),
		}
		if r.Timestamp != 0 {
			in.Time = time.UnixMilli(int64(r.Timestamp)).UTC()
		}
		all = append(all, in)
	}
	return all, err
}
