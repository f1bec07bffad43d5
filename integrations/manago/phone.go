package manago

import (
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/nyaruka/phonenumbers"
)

// phone returns s in international form, or "" if it is no number of country,
// which may be empty, nor international.
func phone(s, country string) string {
	if rest, ok := strings.CutPrefix(s, "00"); ok {
		s = "+" + rest
	}
	country = strings.ToUpper(country)
	// Parsing costs more than all the rest of a purchase, so the plain case skips it.
	if number := plainPhone(s, country); number != "" {
		return number
	}
	return parsePhone(s, country)
}

func parsePhone(s, country string) string {
	number, err := phonenumbers.Parse(s, country)
	if err != nil || phonenumbers.IsPossibleNumberWithReason(number) != phonenumbers.IS_POSSIBLE {
		return ""
	}
	return phonenumbers.Format(number, phonenumbers.E164)
}

// plainPhone is parsePhone for a whole number of country, written in digits and spaces.
// It returns "" for every other text.
func plainPhone(s, country string) string {
	plan, ok := plainPlans()[country]
	if !ok {
		return ""
	}
	national, international := strings.CutPrefix(strings.ReplaceAll(s, " ", ""), "+"+plan.code)
	hasPrefix := func(prefix string) bool { return prefix != "" && strings.HasPrefix(national, prefix) }
	if hasPrefix("0") || hasPrefix(plan.trunk) || !international && hasPrefix(plan.code) {
		return ""
	}
	if strings.Trim(national, "0123456789") != "" || !slices.Contains(plan.lengths, int32(len(national))) {
		return ""
	}
	return "+" + plan.code + national
}

// plainPlan says how a country writes its numbers.
type plainPlan struct {
	code    string  // the calling code
	trunk   string  // what national callers dial first, if anything
	lengths []int32 // without the two above
}

// plainPlans holds the countries that have a calling code of their own, call abroad
// with 00, and have no rule that rewrites a number.
var plainPlans = sync.OnceValue(func() map[string]plainPlan {
	plans := make(map[string]plainPlan)
	all, _ := phonenumbers.MetadataCollection() // embedded; without it every number is parsed
	for _, m := range all.GetMetadata() {
		code := int(m.GetCountryCode())
		if len(phonenumbers.GetRegionCodesForCountryCode(code)) == 1 && m.GetInternationalPrefix() == "00" &&
			m.GetNationalPrefixForParsing() == m.GetNationalPrefix() {
			plans[m.GetId()] = plainPlan{strconv.Itoa(code), m.GetNationalPrefix(), m.GetGeneralDesc().GetPossibleLength()}
		}
	}
	return plans
})
