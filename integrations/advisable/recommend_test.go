package advisable_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

type recommender = func(context.Context, advisable.Query) integrations.Answer[advisable.Recommendation]

func recommenders(c *advisable.Client) []recommender {
	return []recommender{c.ItemsToUser, c.ItemsToItem, c.UsersToItem, c.BoughtTogether, c.Categories, c.Popular, c.More}
}

func TestIDsCannotChangeAPathOrQuery(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"recommendation_id":93,"items":[411,"87"]}`)
	c, _ := underTest.Start(t, demoConfig(vendor.URL))
	q := advisable.Query{UserID: "u/1?", ItemID: "{user_id}#", ItemIDs: []string{"1", "2&ż"}, RecommendationID: "r/9", Algorithm: "a b", Count: 2}
	for _, recommend := range recommenders(c) {
		assert.Equal(t, advisable.Recommendation{ID: "93", IDs: []string{"411", "87"}}, recommend(t.Context(), q).Value)
	}
	c.BoughtTogether(t.Context(), advisable.Query{ItemID: "1"})
	require.ErrorContains(t, c.Categories(t.Context(), advisable.Query{UserID: "../x"}).Err, "{user_id} in the path must not")
	require.ErrorContains(t, c.Interactions(t.Context(), "..", advisable.View).Err, "{user_id} in the path must not")
	require.ErrorContains(t, c.Popular(t.Context(), advisable.Query{Count: -1}).Err, "Count")

	assert.Equal(t, []string{
		"GET /v1/recommendations/users/u%2F1%3F/items/?count=2&algorithm=a+b",
		"GET /v1/recommendations/items/%7Buser_id%7D%23/items/?count=2&user_id=u%2F1%3F",
		"GET /v1/recommendations/items/%7Buser_id%7D%23/users/?count=2",
		"GET /v1/recommendations/fbt/items/?ids=1&ids=2%26%C5%BC&count=2",
		"GET /v1/recommendations/users/u%2F1%3F/categories/?count=2",
		"GET /v1/recommendations/popular/items/?count=2",
		"GET /v1/recommendations/r%2F9/more/?count=2",
		"GET /v1/recommendations/fbt/items/?ids=1",
	}, lines(vendor))
}

func TestQueryWithoutItsSubjectIsSkipped(t *testing.T) {
	t.Parallel()
	c, _ := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	var skips []string
	for _, recommend := range recommenders(c) {
		skips = append(skips, recommend(t.Context(), advisable.Query{}).Skipped)
	}
	assert.Equal(t, []string{"no_user_id", "no_items", "no_items", "no_items", "no_user_id", "", "no_recommendation_id"}, skips)
	assert.Equal(t, "no_user_id", c.Interactions(t.Context(), "", advisable.View).Skipped)
}

func TestOutageServesEachQueryItsOwnLastAnswer(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, _ := underTest.Start(t, sandboxConfig(s))
	q := advisable.Query{UserID: "5021", ItemID: "411", RecommendationID: "r-93", Count: 3}
	var fresh []advisable.Recommendation
	for _, recommend := range recommenders(c) {
		got := recommend(t.Context(), q)
		require.Len(t, got.Value.IDs, 3)
		fresh = append(fresh, got.Value)
	}
	assert.Empty(t, s.Problems())

	s.Advisable.SetFault(sandbox.Garbage)
	for i, recommend := range recommenders(c)[:6] {
		got := recommend(t.Context(), q)
		require.Error(t, got.Err)
		assert.True(t, got.Stale)
		assert.Equal(t, fresh[i], got.Value)
	}
	more := c.More(t.Context(), q)
	require.ErrorIs(t, more.Err, breaker.ErrOpen)
	assert.Zero(t, more.Value)
	q.UserID = "another"
	assert.Zero(t, c.ItemsToUser(t.Context(), q).Value)
}

func TestWrongAssumptionFailsOnlyItsLookup(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"results":[411]}`)
	c, rig := underTest.Start(t, demoConfig(vendor.URL))
	require.ErrorContains(t, c.Popular(t.Context(), advisable.Query{}).Err, "form that this client assumes")
	require.ErrorContains(t, c.Interactions(t.Context(), "5021", advisable.View).Err, "form that this client assumes")
	vendor.Answer(http.StatusNotFound, `{"detail":"Not Found"}`)
	require.ErrorContains(t, c.Popular(t.Context(), advisable.Query{}).Err, "404")
	assert.Equal(t, breaker.Closed, rig.Breaker.Status().State)
}

func TestInteractionsComeBackAsReported(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	for _, in := range []advisable.Interaction{
		{Type: advisable.View, Duration: 1500 * time.Millisecond},
		{Type: advisable.CartAddition, Price: 12, Quantity: 1},
		{Type: advisable.Purchase, Price: 10.8, Quantity: 2, RecommendationID: "r-93"},
		{Type: advisable.Bookmark},
		{Type: advisable.Rating, Value: 3.5},
	} {
		in.UserID, in.ItemID, in.Time = vendortest.AwkwardText+"/", "411", moment
		rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportInteraction(ctx, in)) })
		assert.Equal(t, []advisable.Interaction{in}, c.Interactions(t.Context(), in.UserID, in.Type).Value)
	}
}
