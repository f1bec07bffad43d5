package sandbox

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	matomoSiteID = "1"
	matomoGoalID = "1"
	matomoToken  = "5a4db0c55a4db0c55a4db0c55a4db0c5"

	// More wrong tokens than this within the window lock the sender out.
	matomoMaxWrongTokens = 20
	matomoLockoutWindow  = time.Hour

	matomoPage  = "This resource is part of Matomo."
	matomoPixel = "GIF89a\x01\x00\x01\x00\x80\x00\x00\x00\x00\x00\x00\x00\x00!\xf9\x04\x01\x00\x00\x00\x00,\x00\x00\x00\x00\x01\x00\x01\x00\x00\x02\x02D\x01\x00;"
)

// Matomo is a fake of the tracking API of Matomo 5.2 with default settings.
// It has site 1, with e-commerce, site search and goal 1.
//
// Like Matomo, it answers 200 to a batch with invalid entries and only counts
// them, refuses a repeated order id, rolls back a batch that holds a fatal
// entry, and locks out a sender after 20 batches with a wrong token. A lockout
// under [RefuseCredentials] ends with that fault.
type Matomo struct {
	*Vendor
	// Entries has the entries that Matomo would store.
	Entries *Log[MatomoEntry]

	database    sync.Mutex // held for a whole batch, as its transaction
	orders      idSet
	openCarts   idSet // by visitor
	wrongTokens []time.Time
	wasRevoked  bool
}

func newMatomo(origin string, cfg *Config) *Matomo {
	m := &Matomo{Entries: newLog[MatomoEntry]("entry", cfg)}
	m.Vendor = newVendor("matomo", origin, cfg, m.receive, map[string]string{
		"SITE_ID": matomoSiteID, "TOKEN_AUTH": matomoToken,
	})
	m.outage = jsonAnswer(http.StatusInternalServerError, matomoResult{Status: "error"})
	return m
}

// matomoResult is the answer to a batch.
type matomoResult struct {
	Status         string `json:"status"`
	Tracked        int    `json:"tracked"`
	Invalid        int    `json:"invalid"`
	InvalidIndices []int  `json:"invalid_indices,omitzero"`
}

func (m *Matomo) receive(x *exchange) answer {
	switch {
	case x.path != "/matomo.php" && x.path != "/piwik.php":
		return x.refuse(statusAnswer(http.StatusNotFound), x.unknownRoute())
	case bytes.Contains(x.body, []byte(`"requests"`)):
		return m.receiveBatch(x)
	default:
		return m.receiveOne(x)
	}
}

func (m *Matomo) receiveBatch(x *exchange) answer {
	body := readObject("", x.body)
	token := optional[string](body, "token_auth")
	silent := jsonScalar(optional[json.RawMessage](body, "send_image")) == "0"
	var batch []url.Values
	for i, raw := range optional[[]json.RawMessage](body, "requests") {
		if params := matomoParams(raw); len(params) > 0 {
			batch = append(batch, params)
		} else {
			x.note(fmt.Errorf("requests[%d] is neither an object nor a query that starts with ?, and vanishes", i))
		}
	}
	if err := body.err(); err != nil {
		x.note(err)
	}

	result := m.track(x, batch, token)
	if !m.cfg.matomoSuperuser || token != matomoToken || x.revoked || len(batch) == 0 {
		result.InvalidIndices = nil
	}
	switch {
	case result.Status == "error":
		return jsonAnswer(http.StatusInternalServerError, result)
	case silent:
		return answer{status: http.StatusNoContent, contentType: "application/json"}
	default:
		return jsonAnswer(http.StatusOK, result)
	}
}

// receiveOne serves the form of the API that a browser uses.
func (m *Matomo) receiveOne(x *exchange) answer {
	params := x.URL.Query()
	if !x.sentJSON() && len(params) == 0 {
		params, _ = url.ParseQuery(string(x.body)) // Matomo too reads what it can
	}
	if len(params) == 0 {
		if x.Method == http.MethodGet {
			return htmlAnswer(http.StatusOK, matomoPage)
		}
		return x.refuse(htmlAnswer(http.StatusBadRequest, matomoPage), errors.New("requests must be set"))
	}
	a := answer{status: http.StatusOK, contentType: "image/gif", body: []byte(matomoPixel)}
	if result := m.track(x, []url.Values{params}, ""); result.Tracked == 0 {
		a.status = http.StatusBadRequest
	} else if params.Get("send_image") == "0" {
		a = htmlAnswer(http.StatusNoContent, "")
	}
	return a
}

// matomoParams reads an entry of a batch in either of its forms.
func matomoParams(raw json.RawMessage) url.Values {
	var text string
	if json.Unmarshal(raw, &text) == nil {
		_, query, _ := strings.Cut(text, "?")
		params, _ := url.ParseQuery(query) // Matomo too reads what it can
		return params
	}
	params := make(url.Values)
	for key, value := range readObject("", raw).unread {
		params.Set(key, jsonScalar(value))
	}
	return params
}

// jsonScalar returns a JSON string's text, and any other value as written.
func jsonScalar(raw json.RawMessage) string {
	var text string
	if json.Unmarshal(raw, &text) != nil {
		return string(raw)
	}
	return text
}

// track runs a batch as one transaction.
func (m *Matomo) track(x *exchange, batch []url.Values, token string) matomoResult {
	hits := make([]matomoHit, len(batch))
	for i, params := range batch {
		hits[i] = readMatomoHit(x, i, params, cmp.Or(params.Get("token_auth"), token))
	}
	result := matomoResult{Status: "success", InvalidIndices: []int{}}
	for _, e := range m.commit(x, hits, token != "", &result) {
		take(x, m.Entries, e, e.raw())
	}
	return result
}

// commit counts the hits into result and returns the entries to store.
func (m *Matomo) commit(x *exchange, hits []matomoHit, hasToken bool, result *matomoResult) []MatomoEntry {
	m.database.Lock()
	defer m.database.Unlock()

	if m.lockedOut(x, hits) && hasToken {
		result.Status = "error"
		return nil
	}
	if fatal := slices.IndexFunc(hits, func(h matomoHit) bool { return h.verdict == hitFatal }); fatal >= 0 {
		result.Status = "error"
		for _, h := range hits[:fatal] {
			if h.verdict != hitInvalid {
				result.Tracked++
			}
		}
		return nil
	}

	var stored []MatomoEntry
	for i, h := range hits {
		if h.verdict == hitStored {
			m.trade(&h)
		}
		if h.verdict == hitInvalid {
			result.Invalid++
			result.InvalidIndices = append(result.InvalidIndices, i)
			continue
		}
		result.Tracked++
		if h.verdict == hitStored {
			stored = append(stored, h.MatomoEntry)
		}
	}
	return stored
}

// trade keeps track of carts and orders, and refuses a repeated order.
func (m *Matomo) trade(h *matomoHit) {
	switch {
	case h.Kind == "cart":
		m.openCarts.set(h.Visitor, true)
	case h.Kind != "order":
	case !m.orders.has(h.OrderID):
		m.orders.set(h.OrderID, true)
		m.openCarts.set(h.Visitor, false)
	case m.openCarts.has(h.Visitor):
		h.judge(hitIgnored, "repeats an order id")
	default:
		h.judge(hitInvalid, "repeats an order id")
	}
}

// lockedOut reports whether the sender is locked out, and otherwise counts the
// batch towards that.
func (m *Matomo) lockedOut(x *exchange, hits []matomoHit) bool {
	if m.wasRevoked && !x.revoked {
		m.wrongTokens = nil
	}
	m.wasRevoked = x.revoked
	m.wrongTokens = slices.DeleteFunc(m.wrongTokens, func(t time.Time) bool { return x.now.Sub(t) > matomoLockoutWindow })
	if len(m.wrongTokens) > matomoMaxWrongTokens {
		x.note(errors.New("the sender is locked out after more than 20 batches with a bad token"))
		return true
	}
	if slices.ContainsFunc(hits, func(h matomoHit) bool { return h.wrongToken }) {
		m.wrongTokens = append(m.wrongTokens, x.now)
	}
	return false
}
