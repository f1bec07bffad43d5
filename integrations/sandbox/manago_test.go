package sandbox_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

const (
	// The SHA-1 of the key "k", the client id and the secret.
	managoSignature = "88613cdba0269a62c465e8d5a94c67bf35888362"

	managoPurchase = `"email":"eleni@mail.example","contactEvent":{"date":1797850000000,"contactExtEventType":"PURCHASE",
		"products":"411,87","value":38.40,"location":"shop_gr","externalId":"A-1009","detail9":"EUR"}`
	managoContact = `"contact":{"email":"eleni@mail.example","name":"Eleni K"},"tags":["buyer"],"birthday":"0229",
		"forceOptIn":true,"forceOptOut":false,"forcePhoneOptIn":false,"forcePhoneOptOut":false,
		"consentDetails":[{"consentName":"NEWS","consentAccept":true,"agreementDate":1797850000000,"ip":"192.0.2.7"}]`
)

func managoRequest(s *sandbox.Sandbox, path, fields string) request {
	env := s.Env()
	return request{
		method: http.MethodPost,
		url:    env["APP_MANAGO_URL"] + "/api" + path,
		body: fmt.Sprintf(`{"clientId":%q,"apiKey":"k","sha":%q,"requestTime":1797849999000,"owner":%q,%s}`,
			env["APP_MANAGO_CLIENT_ID"], managoSignature, env["APP_MANAGO_OWNER"], fields),
	}
}

type managoReply struct {
	Success, Result             bool
	Message, FailedContacts     []string
	ContactID, EventID          string
	ContactIDs                  map[string]string
	CreatedAmount, FailedAmount int
}

func askManago(t *testing.T, r request) managoReply {
	t.Helper()
	got := r.send(t)
	require.Equal(t, http.StatusOK, got.status)
	return decode[managoReply](t, got)
}

func TestManagoKnowsAContactOnceUpserted(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	lookup := managoRequest(s, "/contact/hasContact", `"email":"Eleni@mail.example"`)
	assert.Equal(t, managoReply{Success: true, Message: []string{}}, askManago(t, lookup))

	id := askManago(t, managoRequest(s, "/contact/upsert", managoContact)).ContactID
	assert.Equal(t, managoReply{Success: true, Message: []string{}, Result: true, ContactID: id}, askManago(t, lookup))
	batch := managoRequest(s, "/contact/batchupsert", `"useApiDoubleOptIn":false,"upsertDetails":[{`+managoContact+`}]`)
	assert.Equal(t, map[string]string{"eleni@mail.example": id}, askManago(t, batch).ContactIDs)

	contacts := s.Manago.Contacts.All()
	require.Len(t, contacts, 2)
	for _, c := range contacts {
		assert.JSONEq(t, "{"+managoContact+"}", string(c.Raw))
		c.Raw = nil
		assert.Equal(t, sandbox.ManagoContact{ID: id, Email: "eleni@mail.example", Name: "Eleni K", OptIn: true, Tags: []string{"buyer"}}, c)
	}
	assert.Empty(t, s.Problems())
}

func TestManagoAddsAndUpdatesEvents(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	owner := fmt.Sprintf(`"owner":%q,`, s.Env()["APP_MANAGO_OWNER"])
	both := managoRequest(s, "/integration/upsert",
		`"contactUpsertRequest":{`+owner+managoContact+`},"addContactExtEventRequest":{`+owner+managoPurchase+`}`)
	both.body = edit(t, both.body, owner, "")
	id := askManago(t, both).EventID
	update := edit(t, managoPurchase, `"date"`, fmt.Sprintf(`"eventId":%q,"date"`, id))
	assert.Equal(t, id, askManago(t, managoRequest(s, "/v2/contact/updateContactExtEvent", update)).EventID)

	events := s.Manago.Events.All()
	require.Len(t, events, 2)
	for i, e := range events {
		e.Raw = nil
		assert.Equal(t, sandbox.ManagoEvent{
			ID: id, Update: i == 1, Email: "eleni@mail.example", Type: "PURCHASE", Time: now, Products: []string{"411", "87"},
			Value: 38.4, Location: "shop_gr", ExternalID: "A-1009", Details: map[int]string{9: "EUR"},
		}, e)
	}
	assert.Equal(t, 1, s.Manago.Contacts.Total())
}

func TestManagoTakesPartOfABatch(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	const unknown = "00000000-0000-0000-0000-000000000000"
	good := "{" + managoPurchase + "}"
	events := `"events":[` + good + "," + edit(t, good, `"email":"eleni@mail.example"`, `"contactId":"`+unknown+`"`) + "," + good + "]"

	want := managoReply{Success: true, Message: []string{}, CreatedAmount: 2, FailedAmount: 1}
	assert.Equal(t, want, askManago(t, managoRequest(s, "/v2/contact/addBatchContactExtEvent", events)))
	assert.Equal(t, []string{"manago: events[1].contactId is not known"}, s.Problems())
	want.FailedContacts = []string{unknown}
	assert.Equal(t, want, askManago(t, managoRequest(s, "/contact/batchAddContactExtEvent", events)))

	assert.False(t, askManago(t, managoRequest(s, "/contact/batchAddContactExtEvent", `"events":[`+repeated(good, 1001)+"]")).Success)
	assert.Equal(t, 4, s.Manago.Events.Total())
}

func TestManagoRefusesUnder200(t *testing.T) {
	t.Parallel()
	const upsert, add = "/contact/upsert", "/v2/contact/addContactExtEvent"
	for _, c := range []struct{ path, from, to, message string }{
		{add, `"apiKey":"k"`, `"apiKey":"other"`, "Not authenticated"},
		{add, `"owner":"owner`, `"owner":"eleni`, "Not authenticated"},
		{add, "1797849999000", "1797849999", "requestTime must be in Unix milliseconds"},
		{add, "1797850000000", "1797850000", "contactEvent.date must be in Unix milliseconds"},
		{add, "PURCHASE", "purchase", "contactEvent.contactExtEventType must be one of PURCHASE, "},
		{add, `"411,87"`, `["411"]`, "contactEvent.products has the wrong type"},
		{add, "411,87", strings.Repeat("ł", 513), "contactEvent.products must have at most 512 characters"},
		{add, "38.40", "59.970000000000006", "contactEvent.value must have at most 19 digits and 2 decimals"},
		{add, "shop_gr", "shop gr", "contactEvent.location must be letters"},
		{add, "detail9", "currency", "contactEvent.currency is not a known field"},
		{add, `"email":"eleni@mail.example",`, "", "email or contactId must be set"},
		{upsert, "eleni@mail.example", "eleni", "contact.email must be an e-mail address"},
		{upsert, `"forcePhoneOptOut":false,`, "", "forcePhoneOptOut must be set"},
		{upsert, `"forceOptOut":false`, `"forceOptOut":true`, "forceOptIn contradicts forceOptOut"},
		{upsert, `"name"`, `"province"`, "contact.province is not a known field"},
		{upsert, "0229", "1990-03-07", "birthday must be yyyyMMdd or MMdd"},
	} {
		t.Run(c.message, func(t *testing.T) {
			t.Parallel()
			s := start(t, sandbox.Config{})
			r := managoRequest(s, c.path, map[string]string{upsert: managoContact, add: managoPurchase}[c.path])
			r.body = edit(t, r.body, c.from, c.to)
			got := askManago(t, r)
			assert.False(t, got.Success)
			require.Len(t, got.Message, 1)
			assert.Contains(t, got.Message[0], c.message)
			assert.Equal(t, sandbox.Stats{Requests: 1, Refused: 1}, s.Manago.Stats())
		})
	}
}

func TestManagoRecommends(t *testing.T) {
	t.Parallel()
	for product, want := range map[string]string{"87": `{"productIds":["007"]}`, "007": `{"productIds":[87]}`} {
		s := start(t, sandbox.Config{Products: []string{"87", "007"}})
		r := managoRequest(s, "/recommendation/purchasedTogether", `"shopName":"shop","productId":"`+product+`"`)
		assert.JSONEq(t, want, r.send(t).body)

		r = managoRequest(s, "/recommendation/lastViewed", `"shopName":"shop"`)
		assert.Equal(t, []string{"contactUuid must be set"}, askManago(t, r).Message)
	}
}
