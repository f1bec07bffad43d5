package meta

import (
	"bytes"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/language"
)

// Each function here takes a value that is trimmed and in lower case, and may
// overwrite it. It returns the form that Meta hashes, or nil if there is none.
// A country is a code in capitals, or "".

func normalEmail(s []byte) []byte {
	local, domain, _ := bytes.Cut(s, []byte("@"))
	dot := bytes.LastIndexByte(domain, '.')
	if len(local) == 0 || dot < 1 || dot == len(domain)-1 || slices.Contains(domain, '@') {
		return nil
	}
	return s
}

func normalName(s []byte) []byte {
	return keep(s, func(r rune) bool { return isLetter(r) || unicode.IsDigit(r) })
}

func normalPlace(s []byte) []byte { return keep(s, isLetter) }

func normalState(s []byte, country string) []byte {
	if s = normalPlace(s); country == "US" || country == "" {
		if code, ok := usStates[string(s)]; ok {
			return append(s[:0], code...)
		}
	}
	return s
}

func normalPostcode(s []byte, country string) []byte {
	const zipDigits = 5
	s = keep(s, func(r rune) bool { return !unicode.IsSpace(r) })
	zip, plus4, _ := bytes.Cut(s, []byte("-"))
	isZipPlus4 := len(zip) == zipDigits && len(plus4) == 4 && isDigits(zip) && isDigits(plus4)
	if isZipPlus4 || country == "US" && len(s) > zipDigits && isDigits(s[:zipDigits]) {
		return s[:zipDigits]
	}
	if s = slices.DeleteFunc(s, func(c byte) bool { return c == '-' }); len(s) < 2 {
		return nil
	}
	return s
}

func normalCountry(s []byte, country string) []byte {
	if country == "" {
		return nil
	}
	return s
}

// countries maps each code of ISO 3166-1 from lower case to capitals.
var countries = sync.OnceValue(func() map[string]string {
	// Package language takes these for countries, and ISO does not.
	unassigned := []string{"an", "cs", "nt", "su", "xk", "yu"}
	codes := make(map[string]string)
	for i := range byte(26) {
		for j := range byte(26) {
			code := string([]byte{'a' + i, 'a' + j})
			// Codes that are only reserved, such as "uk", have no ISO number.
			region, err := language.ParseRegion(code)
			if err == nil && region.IsCountry() && region.M49() != 0 && region.Canonicalize() == region && !slices.Contains(unassigned, code) {
				codes[code] = strings.ToUpper(code)
			}
		}
	}
	return codes
})

func normalGender(s []byte) []byte {
	switch string(s) {
	case "f", "female", "m", "male":
		return s[:1]
	}
	return nil
}

func normalBirthday(s []byte) []byte {
	if len(s) == len(time.DateOnly) && !isDigit(rune(s[4])) && s[4] == s[7] {
		s = append(append(s[:4], s[5:7]...), s[8:]...)
	}
	if len(s) != len("20060102") {
		return nil
	}
	// This is the one layout that time.Parse reads quickly.
	day, err := time.Parse(time.RFC3339, string(s[:4])+"-"+string(s[4:6])+"-"+string(s[6:])+"T00:00:00Z")
	if err != nil || day.Year() < 1900 {
		return nil
	}
	return s
}

// keep returns the characters of s that pass the test, in the place of s.
func keep(s []byte, test func(rune) bool) []byte {
	n := 0
	for i := 0; i < len(s); {
		r, size := utf8.DecodeRune(s[i:])
		if test(r) {
			if n < i {
				copy(s[n:], s[i:i+size])
			}
			n += size
		}
		i += size
	}
	return s[:n]
}

// isLetter counts accents as letters: Meta never folds them.
func isLetter(r rune) bool { return unicode.IsLetter(r) || unicode.IsMark(r) }

func isDigit(r rune) bool { return '0' <= r && r <= '9' }

func isDigits[S string | []byte](s S) bool {
	for i := range len(s) {
		if !isDigit(rune(s[i])) {
			return false
		}
	}
	return len(s) > 0
}

// usStates maps the normal form of a state's name to its code.
var usStates = map[string]string{
	"alabama": "al", "alaska": "ak", "arizona": "az", "arkansas": "ar", "california": "ca",
	"colorado": "co", "connecticut": "ct", "delaware": "de", "districtofcolumbia": "dc", "florida": "fl",
	"georgia": "ga", "hawaii": "hi", "idaho": "id", "illinois": "il", "indiana": "in",
	"iowa": "ia", "kansas": "ks", "kentucky": "ky", "louisiana": "la", "maine": "me",
	"maryland": "md", "massachusetts": "ma", "michigan": "mi", "minnesota": "mn", "mississippi": "ms",
	"missouri": "mo", "montana": "mt", "nebraska": "ne", "nevada": "nv", "newhampshire": "nh",
	"newjersey": "nj", "newmexico": "nm", "newyork": "ny", "northcarolina": "nc", "northdakota": "nd",
	"ohio": "oh", "oklahoma": "ok", "oregon": "or", "pennsylvania": "pa", "puertorico": "pr",
	"rhodeisland": "ri", "southcarolina": "sc", "southdakota": "sd", "tennessee": "tn", "texas": "tx",
	"utah": "ut", "vermont": "vt", "virginia": "va", "washington": "wa", "westvirginia": "wv",
	"wisconsin": "wi", "wyoming": "wy",
}
