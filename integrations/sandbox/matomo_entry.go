package sandbox

import (
	"cmp"
	"crypto/sha1"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// MatomoEntry is an entry that Matomo took, as Matomo would understand it.
type MatomoEntry struct {
	// Kind is "page" (a product view too), "event", "search", "goal", "cart" or "order".
	Kind string
	// Time is what cdt and cdo say, or else the time of arrival.
	Time time.Time
	// Visitor is the id that follows from uid, cid or _id, if any.
	Visitor string
	// OrderID and Revenue are ec_id and revenue.
	OrderID string
	Revenue float64
	// Items are the lines of a cart or an order, or the product viewed.
	Items []Item
	// Params has every parameter as it arrived, except token_auth.
	Params url.Values
}

func (e MatomoEntry) raw() json.RawMessage {
	flat := make(map[string]string, len(e.Params))
	for key := range e.Params {
		flat[key] = e.Params.Get(key)
	}
	return encode(flat)
}

type hitVerdict int

const (
	hitStored  hitVerdict = iota
	hitIgnored            // counted as tracked, yet not stored
	hitInvalid            // counted as invalid
	hitFatal              // fails the batch
)

// matomoHit is an entry on its way in.
type matomoHit struct {
	MatomoEntry
	x          *exchange
	index      int
	verdict    hitVerdict
	wrongToken bool
}

var (
	matomoPrivileged   = []string{"cip", "country", "region", "city", "lat", "long"}
	matomoSearchParams = []string{"q", "query", "s", "search", "searchword", "k", "keyword", "keywords"}
	matomoVisitorID    = regexp.MustCompile(`^[0-9a-fA-F]{16}$`)
	matomoPageViewID   = regexp.MustCompile(`^[0-9a-zA-Z]{6}$`)
	matomoBots         = []string{"googlebot", "bingbot", "yandexbot", "baiduspider", "duckduckbot", "crawler"}
)

func readMatomoHit(x *exchange, index int, params url.Values, token string) matomoHit {
	params.Del("token_auth")
	h := matomoHit{MatomoEntry: MatomoEntry{Params: params}, x: x, index: index}
	if h.get("idsite") != matomoSiteID {
		h.judge(hitInvalid, "has a missing or unknown idsite")
	}
	if h.get("rec") != "1" {
		h.judge(hitIgnored, "lacks rec=1")
	}
	h.readTime()
	h.authorize(token)
	h.readVisitor()
	h.readKind()
	h.checkValues()
	if h.get("ping") == "1" && h.verdict == hitStored {
		h.verdict = hitIgnored // a heartbeat only lengthens a visit
	}
	return h
}

func (h *matomoHit) get(key string) string { return h.Params.Get(key) }

// judge gives the verdict, unless an earlier check has.
func (h *matomoHit) judge(v hitVerdict, why string) {
	if h.verdict == hitStored {
		h.warn(why)
		h.verdict = v
	}
}

// warn notes something that Matomo takes without complaint and stores wrongly.
func (h *matomoHit) warn(why string) {
	if h.verdict == hitStored {
		h.x.note(fmt.Errorf("requests[%d] %s", h.index, why))
	}
}

func (h *matomoHit) readTime() {
	now := h.x.now.Truncate(time.Second).UTC()
	h.Time = now
	if cdt := h.get("cdt"); cdt != "" {
		if t, ok := parseMatomoTime(cdt); ok && !t.After(now) {
			h.Time = t.UTC()
		} else {
			h.warn("has a cdt in the future, in milliseconds or unreadable, which becomes the time of arrival")
		}
	}
	if offset, err := strconv.ParseInt(h.get("cdo"), 10, 32); err == nil {
		h.Time = h.Time.Add(-(time.Duration(offset) * time.Second).Abs())
	}
}

func parseMatomoTime(s string) (time.Time, bool) {
	if seconds, err := strconv.ParseInt(s, 10, 64); err == nil {
		return time.Unix(seconds, 0), true
	}
	for _, layout := range []string{time.DateTime, time.RFC3339} {
		if t, err := time.Parse(layout, s); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

func (h *matomoHit) authorize(token string) {
	privileged := h.x.now.Sub(h.Time) >= 24*time.Hour ||
		slices.ContainsFunc(matomoPrivileged, func(key string) bool { return h.get(key) != "" })
	switch {
	case !privileged || h.verdict != hitStored:
	case token != matomoToken:
		h.judge(hitInvalid, "needs a valid token_auth for its address, place or age")
		h.wrongToken = token != ""
	case h.x.revoked:
		h.verdict, h.wrongToken = hitInvalid, true
	}
}

func (h *matomoHit) readVisitor() {
	switch uid, cid, id := h.get("uid"), h.get("cid"), h.get("_id"); {
	case uid != "":
		sum := sha1.Sum([]byte(uid))
		h.Visitor = hex.EncodeToString(sum[:8])
		if utf8.RuneCountInString(uid) > 200 {
			h.warn("has a uid that is cut at 200 characters")
		}
	case matomoVisitorID.MatchString(cid):
		h.Visitor = strings.ToLower(cid)
	case len(cid) == 16:
		h.Visitor = strings.Repeat("0", 16)
		h.warn("has a cid that is not hex, which is stored as zeros")
	case cid != "":
		h.judge(hitInvalid, "has a cid that is not 16 characters long")
	case matomoVisitorID.MatchString(id):
		h.Visitor = strings.ToLower(id)
	case id != "":
		h.warn("has an _id that is not 16 hex digits, which is ignored")
	}

	agent := strings.ToLower(cmp.Or(h.get("ua"), h.x.UserAgent()))
	if h.get("bots") != "1" && slices.ContainsFunc(matomoBots, func(bot string) bool { return strings.Contains(agent, bot) }) {
		h.judge(hitIgnored, "comes from a bot")
	}
	if ip := h.get("cip"); ip != "" && !isBareIP(ip) {
		h.warn("has a cip that is not a bare address, which is stored as 0.0.0.0")
	}
}

func (h *matomoHit) readKind() {
	switch goal := h.get("idgoal"); {
	case goal == "0":
		h.readTrade()
	case goal != "":
		h.Kind = "goal"
		if goal != matomoGoalID {
			h.judge(hitInvalid, "has an unknown idgoal")
		}
	case h.get("e_c") != "" && h.get("e_a") != "":
		h.Kind = "event"
		if strings.TrimSpace(h.get("e_c")) == "" || strings.TrimSpace(h.get("e_a")) == "" {
			h.judge(hitInvalid, "has a blank e_c or e_a")
		}
	case h.get("search") != "":
		h.Kind = "search"
	default:
		h.readPage()
	}
	if h.get("ca") == "1" && h.Kind != "event" && h.Kind != "search" {
		h.judge(hitFatal, "has ca=1 but is no event, which fails the batch")
	}
}

func (h *matomoHit) readPage() {
	h.Kind = "page"
	if slices.ContainsFunc([]string{"e_c", "e_a", "ec_id", "ec_items", "search"}, h.Params.Has) {
		h.warn("is an incomplete event, search or order, which is stored as a page view")
	}
	if page, err := url.Parse(h.get("url")); err == nil && page.RawQuery != "" {
		query := page.Query()
		if slices.ContainsFunc(matomoSearchParams, func(key string) bool { return query.Get(key) != "" }) {
			h.Kind = "search"
			h.warn("is a page view with a search parameter in its url, which is stored as a search")
		}
	}
	if sku := h.get("_pks"); sku != "" {
		h.Items = []Item{{SKU: sku, Name: h.get("_pkn"), Categories: h.categories(h.get("_pkc")), Price: h.number("_pkp")}}
	}
}

func (h *matomoHit) readTrade() {
	h.Kind = "cart"
	switch id := h.get("ec_id"); {
	case id == "0":
		h.warn("has ec_id=0, which makes the order a cart")
	case utf8.RuneCountInString(id) > 100:
		h.judge(hitFatal, "has an ec_id of over 100 characters")
	case id != "":
		h.Kind, h.OrderID = "order", id
	}

	var lines [][]json.RawMessage
	if items := h.get("ec_items"); items != "" && json.Unmarshal([]byte(items), &lines) != nil {
		h.warn("has ec_items that are not a JSON array of arrays, which are left out")
		return
	}
	for _, line := range lines {
		h.readItem(line)
	}
}

// readItem reads [sku, name, category, price, quantity], which may stop early.
func (h *matomoHit) readItem(line []json.RawMessage) {
	var field [5]string
	for i, raw := range line[:min(len(line), len(field))] {
		field[i] = jsonScalar(raw)
	}
	item := Item{SKU: field[0], Name: field[1], Categories: h.categories(field[2])}
	item.Price, _ = strconv.ParseFloat(field[3], 64) // Matomo reads anything else as 0
	item.Quantity, _ = strconv.Atoi(field[4])
	if item.Quantity == 0 {
		item.Quantity = 1
		if field[4] != "" {
			h.warn("has an item whose quantity becomes 1")
		}
	}
	switch {
	case item.SKU == "" || item.SKU == "0":
		h.warn("has an item with an empty SKU or SKU 0, which is left out")
	case slices.ContainsFunc(h.Items, func(other Item) bool { return other.SKU == item.SKU }):
		h.warn("repeats a SKU, of which only the first line is kept")
	default:
		h.Items = append(h.Items, item)
	}
}

// categories reads one category, or a JSON array of them.
func (h *matomoHit) categories(s string) []string {
	var list []string
	if s != "" && json.Unmarshal([]byte(s), &list) != nil {
		return []string{s}
	}
	if len(list) > 5 {
		h.warn("has more than 5 categories for a product, and the rest are left out")
		return list[:5]
	}
	return list
}

func (h *matomoHit) number(key string) float64 {
	n, err := strconv.ParseFloat(cmp.Or(h.get(key), "0"), 64)
	if err != nil || math.IsNaN(n) || math.Abs(n) > math.MaxFloat32 {
		h.warn("has a value for " + key + " that is no number or too large")
		return 0
	}
	return n
}

func (h *matomoHit) checkValues() {
	h.Revenue = h.number("revenue")
	for _, key := range []string{"e_v", "ec_st", "ec_tx", "ec_sh", "ec_dt"} {
		h.number(key)
	}
	if n := h.number("search_count"); n < 0 || n > math.MaxUint32 {
		h.judge(hitFatal, "has a search_count that does not fit its column, which fails the batch")
	}
	if id := h.get("pv_id"); id != "" && !matomoPageViewID.MatchString(id) {
		h.warn("has a pv_id that is not 6 letters or digits")
	}
	if page := h.get("url"); page != "" && !isWebURL(page) {
		h.warn("has a url that is not absolute")
	}
	for key, values := range h.Params {
		if len(values) > 1 || !utf8.ValidString(values[0]) {
			h.warn("has a value for " + key + " that is repeated or not UTF-8")
		}
	}
}
