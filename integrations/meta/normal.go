package meta

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/language"
)

// Each function here takes a value that is trimmed and in lower case, and
// returns the form that Meta hashes, or "" if there is none.

func normalEmail(s string) string {
	local, domain, _ := strings.Cut(s, "@")
	dot := strings.LastIndexByte(domain, '.')
	if local == "" || dot < 1 || dot == len(domain)-1 || strings.Contains(domain, "@") {
		return ""
	}
	return s
}

func normalName(s string) string {
	return keep(s, func(r rune) bool { return isLetter(r) || unicode.IsDigit(r) })
}

func normalPlace(s string) string { return keep(s, isLetter) }

func normalState(s, country string) string {
	s = normalPlace(s)
	if code, ok := usStates[s]; ok && (country == "us" || country == "") {
		return code
	}
	return s
}

func normalPostcode(s, country string) string {
	const zipDigits = 5
	s = keep(s, func(r rune) bool { return !unicode.IsSpace(r) })
	zip, plus4, _ := strings.Cut(s, "-")
	isZipPlus4 := len(zip) == zipDigits && len(plus4) == 4 && isDigits(zip) && isDigits(plus4)
	if isZipPlus4 || country == "us" && len(s) > zipDigits && isDigits(s[:zipDigits]) {
		return s[:zipDigits]
	}
	if s = strings.ReplaceAll(s, "-", ""); len(s) < 2 {
		return ""
	}
	return s
}

// unassigned are codes that package language takes for countries, and ISO does not.
var unassigned = []string{"an", "cs", "nt", "su", "xk", "yu"}

func normalCountry(s string) string {
	if len(s) != 2 || slices.Contains(unassigned, s) {
		return ""
	}
	// Codes that are only reserved, such as "uk", have no ISO number.
	region, err := language.ParseRegion(s)
	if err != nil || !region.IsCountry() || region.M49() == 0 || region.Canonicalize() != region {
		return ""
	}
	return s
}

func normalGender(s string) string {
	switch s {
	case "f", "female", "m", "male":
		return s[:1]
	}
	return ""
}

func normalBirthday(s string) string {
	if len(s) == len(time.DateOnly) && !isDigit(rune(s[4])) && s[4] == s[7] {
		s = s[:4] + s[5:7] + s[8:]
	}
	if day, err := time.Parse("20060102", s); err != nil || day.Year() < 1900 {
		return ""
	}
	return s
}

// keep returns the characters of s that pass the test.
func keep(s string, test func(rune) bool) string {
	return strings.Map(func(r rune) rune {
		if test(r) {
			return r
		}
		return -1
	}, s)
}

// isLetter counts accents as letters: Meta never folds them.
func isLetter(r rune) bool { return unicode.IsLetter(r) || unicode.IsMark(r) }

func isDigit(r rune) bool { return '0' <= r && r <= '9' }

func isDigits(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return !isDigit(r) })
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
