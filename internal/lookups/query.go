package lookups

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"strconv"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/reqctx"
)

// query has the fields of all operations. Its JSON is a published format.
type query struct {
	shopper
	Count count `json:"count"`

	Placement         string   `json:"placement"`
	PageType          string   `json:"page_type"`
	SearchTerm        text     `json:"search_term"`
	Filters           [][]text `json:"filters"`
	MemoryToken       string   `json:"memory_token"`
	ContentStandardID text     `json:"content_standard_id"`
	SlotIDs           []text   `json:"slot_ids"`
	AdID              text     `json:"ad_id"`

	ItemID           text   `json:"item_id"`
	ItemIDs          []text `json:"item_ids"`
	RecommendationID text   `json:"recommendation_id"`
	Algorithm        string `json:"algorithm"`

	// visitor has only a user agent, unless the shopper allows marketing.
	visitor event.Visitor
}

// shopper holds those two fields of an event.
type shopper struct {
	Visitor json.RawMessage `json:"visitor"`
	Consent json.RawMessage `json:"consent"`
}

func readQuery(body []byte, policy event.Policy) (*query, error) {
	q := new(query)
	// PHP writes an empty object as [].
	if body = bytes.TrimSpace(body); len(body) > 0 && string(body) != "[]" {
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(q); err != nil {
			if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
				return nil, fmt.Errorf("%s has a value of the wrong kind", wrong.Field)
			}
			return nil, fmt.Errorf("the query must be a JSON object of known fields: %w", err)
		}
	}
	var e event.Event
	data, err := json.Marshal(q.shopper)
	if err = errors.Join(err, e.UnmarshalJSON(data)); err != nil {
		return nil, err
	}
	e.Type = event.PageView
	visit, err := policy.Prepare(e, nil)
	if err != nil {
		return nil, err
	}
	if q.visitor.UserAgent = visit.Visitor.UserAgent; visit.Marketing {
		q.visitor = visit.Visitor
	}
	return q, nil
}

// asShopper returns ctx as the middleware would make it for the shopper's request.
// The vendors' clients then skip a crawler and read their cookies, as in a Go shop.
func (q *query) asShopper(ctx context.Context) context.Context {
	r := &http.Request{Header: http.Header{"User-Agent": {q.visitor.UserAgent}}}
	for name, value := range q.visitor.Cookies {
		r.Header.Add("Cookie", name+"="+value)
	}
	return context.WithValue(ctx, reqctx.Key{}, r)
}

func (q *query) checkAds(needsSlots bool) error {
	switch {
	case q.Placement == "" && q.PageType == "":
		return errors.New("placement is required")
	case q.Count == 0:
		return errors.New("count is required")
	case (needsSlots || len(q.SlotIDs) > 0) && (q.ContentStandardID == "" || len(q.SlotIDs) == 0):
		return errors.New("banners need content_standard_id and slot_ids")
	}
	return nil
}

func (q *query) adRequest() projectagora.AdRequest {
	req := projectagora.AdRequest{
		Placement: projectagora.Placement(q.Placement), PageType: q.PageType, MaxAds: int(q.Count),
		SessionID: q.visitor.ID, CustomerID: q.visitor.UserID, SearchTerm: string(q.SearchTerm), MemoryToken: q.MemoryToken,
		ContentStandardID: string(q.ContentStandardID), SlotIDs: texts(q.SlotIDs),
	}
	for _, filter := range q.Filters {
		req.Filters = append(req.Filters, texts(filter))
	}
	return req
}

// A text may be written as a number, as a shop's ids often are.
type text string

func (t *text) UnmarshalJSON(data []byte) error {
	value := gjson.ParseBytes(data)
	if value.Type == gjson.JSON || value.IsBool() {
		return &json.UnmarshalTypeError{Type: reflect.TypeFor[text]()}
	}
	*t = text(value.String())
	return nil
}

func texts(list []text) (plain []string) {
	for _, t := range list {
		plain = append(plain, string(t))
	}
	return plain
}

// A count may be written as text.
type count uint16

func (c *count) UnmarshalJSON(data []byte) error {
	n, err := strconv.ParseUint(gjson.ParseBytes(data).String(), 10, 16)
	if err != nil && string(data) != "null" {
		return &json.UnmarshalTypeError{Type: reflect.TypeFor[count]()}
	}
	*c = count(n)
	return nil
}
