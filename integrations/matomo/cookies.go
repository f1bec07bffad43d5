package matomo

import (
	"cmp"
	"strings"

	"github.com/tidwall/gjson"
)

// Matomo's browser tracker names its cookies with one of these, then "<site>.<hash>".
// A site has a hash for each of its domains.
const (
	cookieID          = "_pk_id."
	cookieAttribution = "_pk_ref."
)

const maxCampaignBytes = 255

// siteOf returns the site of a cookie whose name has the prefix.
func siteOf(name, prefix string) (site string, ok bool) {
	rest, ok := strings.CutPrefix(name, prefix)
	site, _, _ = strings.Cut(rest, ".")
	return site, ok
}

// idIn returns the 16 hexadecimal digits that begin an id cookie, or "".
func idIn(cookie string) string {
	id, _, _ := strings.Cut(strings.ToLower(cookie), ".")
	if len(id) != visitorIDDigits || strings.Trim(id, "0123456789abcdef") != "" {
		return ""
	}
	return id
}

// cookieIDs returns the visitor's id for each site. Of several it always picks the same.
func cookieIDs(cookies map[string]string) (ids map[string]string) {
	for name, value := range cookies {
		if site, ok := siteOf(name, cookieID); ok && idIn(value) != "" {
			if ids == nil {
				ids = make(map[string]string)
			}
			ids[site] = max(ids[site], idIn(value))
		}
	}
	return ids
}

func hasUnusableID(cookies map[string]string) bool {
	for name, value := range cookies {
		if strings.HasPrefix(name, cookieID) && idIn(value) == "" {
			return true
		}
	}
	return false
}

// attribution returns, for each site, the parameters that Matomo's own trackers make of
// the newest attribution cookie. Prepare has left that as [campaign, keyword, time, referrer].
func attribution(cookies map[string]string) (bySite map[string]string) {
	var newest map[string]string
	for name, value := range cookies {
		if site, ok := siteOf(name, cookieAttribution); ok {
			if newest == nil {
				newest, bySite = map[string]string{}, map[string]string{}
			}
			if other := newest[site]; other == "" || cmp.Or(cmp.Compare(gjson.Get(value, "2").Int(), gjson.Get(other, "2").Int()), cmp.Compare(value, other)) > 0 {
				newest[site] = value
			}
		}
	}
	// Matomo unescapes these two a second time, which could make bytes that fail the batch.
	campaign := func(s gjson.Result) string { return strings.ReplaceAll(fit(s.Str, maxCampaignBytes), "%", "%25") }
	for site, value := range newest {
		var q query
		q.Grow(2 * len(value))
		q.text("_rcn", campaign(gjson.Get(value, "0")))
		q.text("_rck", campaign(gjson.Get(value, "1")))
		q.text("_refts", gjson.Get(value, "2").Raw)
		q.text("_ref", fitURL(gjson.Get(value, "3").Str))
		bySite[site] = q.String()
	}
	return bySite
}
