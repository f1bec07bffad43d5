package vendorkit

import (
	"slices"
	"strconv"
	"sync"

	"github.com/nyaruka/phonenumbers"
)

// NumberingPlan says how a country writes its people's phone numbers. Clients use it
// to avoid parsing a number, which costs as much as all the rest of an event.
type NumberingPlan struct {
	Country string
	Code    string // the calling code
	Trunk   string // what national callers dial first, if anything
	// Plain is set if the country has a calling code of its own, calls abroad with
	// 00, and has no rule that rewrites a number.
	Plain bool

	lengths []int32
}

// Fits reports whether a number without Code and Trunk is as long as a mobile or fixed one.
func (p NumberingPlan) Fits(national string) bool {
	return slices.Contains(p.lengths, int32(len(national)))
}

// NumberingPlans returns the plans by ISO 3166-1 alpha-2 code. The first call loads them.
var NumberingPlans = sync.OnceValue(func() map[string]NumberingPlan {
	plans := make(map[string]NumberingPlan)
	all, _ := phonenumbers.MetadataCollection() // It is embedded, so it cannot fail.
	for _, m := range all.GetMetadata() {
		code := int(m.GetCountryCode())
		plan := NumberingPlan{Country: m.GetId(), Code: strconv.Itoa(code), Trunk: m.GetNationalPrefix()}
		plan.Plain = len(phonenumbers.GetRegionCodesForCountryCode(code)) == 1 &&
			m.GetInternationalPrefix() == "00" && m.GetNationalPrefixForParsing() == plan.Trunk
		for _, kind := range []*phonenumbers.PhoneNumberDesc{m.GetMobile(), m.GetFixedLine()} {
			if len(kind.GetPossibleLength()) == 0 { // the library's way to say "as the country's"
				kind = m.GetGeneralDesc()
			}
			plan.lengths = append(plan.lengths, kind.GetPossibleLength()...)
		}
		plans[plan.Country] = plan
	}
	return plans
})
