package meta

import (
	"bytes"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/nyaruka/phonenumbers"
	"golang.org/x/text/unicode/norm"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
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
		if plan, ok := vendorkit.NumberingPlans()[strings.ToUpper(country)]; ok {
			digits = append(digits[:0], withCallingCode(plan, string(digits))...)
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
		if plan := vendorkit.NumberingPlans()[phonenumbers.GetRegionCodeForCountryCode(code)]; plan.Trunk == "0" && plan.Fits(string(digits[n+1:])) {
			return slices.Delete(digits, n, n+1)
		}
	}
	return digits
}

// withCallingCode puts the calling code before digits, unless they have one already or
// cannot be a number of this country.
func withCallingCode(p vendorkit.NumberingPlan, digits string) string {
	if national := strings.TrimPrefix(digits, p.Trunk); p.Fits(national) && !strings.HasPrefix(digits, p.Code) {
		return p.Code + national
	}
	number, err := phonenumbers.Parse(digits, p.Country)
	if err != nil {
		return digits
	}
	code, national := strconv.Itoa(int(number.GetCountryCode())), phonenumbers.GetNationalSignificantNumber(number)
	if code == p.Code && !p.Fits(national) {
		return digits
	}
	return code + national
}
