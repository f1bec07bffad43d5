package meta

import (
	"bytes"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/nyaruka/phonenumbers"
	"golang.org/x/text/unicode/norm"
)

const (
	minPhoneDigits    = 7
	maxPhoneDigits    = 16
	minNationalDigits = 6
)

// normalPhone returns the digits of a number, with the code of country, which
// may be empty, before a national one. It returns nil if s is no number.
func normalPhone(s []byte, country string) []byte {
	s = withoutExtension(asciiDigits(s))
	first := slices.IndexFunc(s, func(c byte) bool { return c == '+' || isDigit(rune(c)) })
	plus := first >= 0 && s[first] == '+'
	if i := bytes.Index(s, []byte("(0)")); i >= 0 {
		s = slices.Delete(s, i, i+len("(0)"))
	}
	digits := keep(s, isDigit)
	if plus || bytes.HasPrefix(digits, []byte("00")) {
		digits = withoutTrunkZero(bytes.TrimLeft(digits, "0"))
	} else if len(digits) >= minNationalDigits {
		if plan, ok := numberingPlans()[strings.ToUpper(country)]; ok {
			digits = append(digits[:0], plan.complete(string(digits))...)
		}
	}
	if digits = bytes.TrimLeft(digits, "0"); len(digits) < minPhoneDigits || len(digits) > maxPhoneDigits {
		return nil
	}
	return digits
}

// asciiDigits rewrites full-width digits and signs, and the digits of other scripts.
func asciiDigits(s []byte) []byte {
	if !slices.ContainsFunc(s, func(c byte) bool { return c >= utf8.RuneSelf }) {
		return s
	}
	return bytes.Map(func(r rune) rune {
		zero := r
		for unicode.IsDigit(zero) && unicode.IsDigit(zero-1) { // Each script's digits run from 0 to 9.
			zero--
		}
		if unicode.IsDigit(r) {
			return '0' + (r-zero)%10
		}
		return r
	}, norm.NFKC.Bytes(s))
}

var extension = regexp.MustCompile(`\d[\s,;(]*(x|ext\.?|extension|ext=|#|,|;|int\.?|durchwahl|poste)[\s:.=]*\d{1,6}\)?#?$`)

func withoutExtension(s []byte) []byte {
	if !bytes.ContainsAny(s, "xe#,;id") {
		return s
	}
	if at := extension.FindIndex(s); at != nil {
		return s[:at[0]+1]
	}
	return s
}

// withoutTrunkZero removes the 0 that is dialled only within a country from behind its calling code.
func withoutTrunkZero(digits []byte) []byte {
	for n := 1; n <= 3 && n < len(digits); n++ {
		if digits[n] != '0' {
			continue
		}
		code, _ := strconv.Atoi(string(digits[:n]))
		if plan := numberingPlans()[phonenumbers.GetRegionCodeForCountryCode(code)]; plan.trunk == "0" && plan.fits(string(digits[n+1:])) {
			return slices.Delete(digits, n, n+1)
		}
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
