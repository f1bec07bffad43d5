package sandbox_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

const advisablePurchase = `{"user_id":"a/b","item_id":"411","timestamp":"1797850000000","price":10.8,"amount":2,"recommendation_id":"r-93"}`

func advisableRequest(s *sandbox.Sandbox, method, path, body string) request {
	env := s.Env()
	return request{method, env["APP_ADVISABLE_AI_URL"] + "/v1" + path, body,
		map[string]string{"app_id": env["APP_ADVISABLE_AI_APP_ID"], "app_secret": env["APP_ADVISABLE_AI_APP_SECRET"]}}
}

func TestAdvisableTakesUsersAndInteractions(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	advisableRequest(s, http.MethodPost, "/users/", `{"external_id":"a/b","name":"Eleni"}`).send(t)
	advisableRequest(s, http.MethodPut, "/users/", `{"external_id":"a/b","name":"Eleni K"}`).send(t)
	advisableRequest(s, http.MethodPost, "/purchases", advisablePurchase).send(t)

	assert.Equal(t, []sandbox.AdvisableUser{{ID: "a/b", Name: "Eleni"}, {ID: "a/b", Name: "Eleni K", Update: true}}, s.Advisable.Users.All())
	assert.Equal(t, []sandbox.AdvisableInteraction{{
		Kind: "purchases", UserID: "a/b", ItemID: "411", RecommendationID: "r-93", Time: now, Price: 10.8, Quantity: 2,
		Raw: []byte(advisablePurchase),
	}}, s.Advisable.Interactions.All())
	assert.JSONEq(t, "["+advisablePurchase+"]", advisableRequest(s, http.MethodGet, "/users/a%2Fb/purchases", "").send(t).body)
	assert.JSONEq(t, "[]", advisableRequest(s, http.MethodGet, "/users/a%2Fb/views", "").send(t).body)
	assert.Empty(t, s.Problems())
}

func TestAdvisableRefusesBadRequests(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ method, path, body, problem string }{
		{http.MethodPost, "/views", `{"user_id":5021,"item_id":"411"}`, "user_id has the wrong type"},
		{http.MethodPost, "/views", `{"user_id":"5021"}`, "item_id must be set"},
		{http.MethodPost, "/views", `{"user_id":"5021","item_id":"411","timestamp":1797850000}`, "timestamp must be in Unix milliseconds"},
		{http.MethodPost, "/ratings", `{"user_id":"5021","item_id":"411","value":5.5}`, "value must be from 0 to 5"},
		{http.MethodPost, "/bookmarks", `{"user_id":"5021","item_id":"411","value":5}`, "value is not a known field"},
		{http.MethodPost, "/users", `{"external_id":"5021"}`, "no such route: POST /v1/users"},
		{http.MethodGet, "/recommendations/fbt/items/", "", "ids must be set"},
		{http.MethodGet, "/recommendations/popular/items/?count=0", "", "count must be a whole number from 1"},
	} {
		t.Run(c.problem, func(t *testing.T) {
			t.Parallel()
			s := start(t, sandbox.Config{})
			assert.GreaterOrEqual(t, advisableRequest(s, c.method, c.path, c.body).send(t).status, http.StatusBadRequest)
			assert.Equal(t, []string{"advisable_ai: " + c.problem}, s.Problems())
			assert.Zero(t, s.Advisable.Stats().Taken)
		})
	}
}

func TestAdvisableRecommends(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{Products: []string{"a", "b", "c"}})
	type recommendation struct {
		ID                       string `json:"recommendation_id"`
		Items, Users, Categories []string
	}
	ask := func(path string) recommendation {
		r := decode[recommendation](t, advisableRequest(s, http.MethodGet, "/recommendations/"+path, "").send(t))
		require.NotEmpty(t, r.ID, path)
		return r
	}

	assert.ElementsMatch(t, []string{"a", "b", "c"}, ask("users/5021/items/").Items)
	assert.ElementsMatch(t, []string{"b", "c"}, ask("items/a/items/").Items)
	assert.Equal(t, []string{"c"}, ask("fbt/items/?ids=a&ids=b").Items)
	assert.Len(t, ask("popular/items/?count=2").Items, 2)
	assert.Len(t, ask("r-93/more/?count=1").Items, 1)
	assert.Len(t, ask("items/a/users/").Users, 4)
	assert.Len(t, ask("users/5021/categories/?count=3").Categories, 3)
}
