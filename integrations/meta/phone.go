package meta

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/nyaruka/phonenumbers"
)

const (
	minPhoneDigits    = 7
	maxPhoneDigits    = 16
	minNationalDigits = 6
)

// normalPhone returns the digits of a number, with the code of country, which
// may be empty, before a national one. It returns nil if s is no number.
func normalPhone(s []byte, country string) []byte {
	first := slices.IndexFunc(s, func(c byte) bool { return c == '+' || isDigit(rune(c)) })
	plus := first >= 0 && s[first] == '+'
	if i := bytes.Index(s, []byte("(0)")); i >= 0 {
		s = slices.Delete(s, i, i+len("(0)"))
	}
	digits := keep(s, isDigit)
	if !plus && !bytes.HasPrefix(digits, []byte("00")) && len(digits) >= minNationalDigits {
		if plan, ok := numberingPlans()[strings.ToUpper(country)]; ok {
			digits = append(digits[:0], plan.complete(string(digits))...)
		}
	}
	if digits = bytes.TrimLeft(digits, "0"); len(digits) < minPhoneDigits || len(digits) > maxPhoneDigits {
		return nil
	}
	return digits
}

// numberingPlan says how a country writes its people's numbers.
type numberingPlan struct {
	country string
	code    string  // the calling code
	trunk   string  // what national callers dial first, if anything
	lengths []int32 // of mobile and fixed numbers, without the two above
}

var numberingPlans = sync.OnceValue(func() map[string]numberingPlan {
	plans := make(map[string]numberingPlan)
	all, _ := phonenumbers.MetadataCollection() // embedded; without it numbers stay as given
	for _, m := range all.GetMetadata() {
		plan := numberingPlan{country: m.GetId(), code: strconv.Itoa(int(m.GetCountryCode())), trunk: m.GetNationalPrefix()}
		for _, kind := range []*phonenumbers.PhoneNumberDesc{m.GetMobile(), m.GetFixedLine()} {
			if len(kind.GetPossibleLength()) == 0 { // the library's way to say "as the country's"
				kind = m.GetGeneralDesc()
			}
			plan.lengths = append(plan.lengths, kind.GetPossibleLength()...)
		}
		plans[plan.country] = plan
	}
	return plans
})

// complete puts the calling code before digits, unless they have one already or
// cannot be a number of this country.
func (p numberingPlan) complete(digits string) string {
	// Parsing costs as much as all the rest of an event, so the plain case skips it.
	if national := strings.TrimPrefix(digits, p.trunk); p.fits(national) && !strings.HasPrefix(digits, p.code) {
		return p.code + national
	}
	number, err := phonenumbers.Parse(digits, p.country)
	if err != nil {
		return digits
	}
	code, national := strconv.Itoa(int(number.GetCountryCode())), phonenumbers.GetNationalSignificantNumber(number)
	if code == p.code && !p.fits(national) {
		return digits
	}
	return code + national
}

func (p numberingPlan) fits(national string) bool {
	return slices.Contains(p.lengths, int32(len(national)))
}
