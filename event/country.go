package event

import (
	"strings"
	"sync"

	"golang.org/x/text/language"
	"golang.org/x/text/language/display"
)

// countryCodes maps the ways in which people write a country, in capitals, to its
// ISO 3166-1 alpha-2 code: both codes, and its name in some widely used languages.
var countryCodes = sync.OnceValue(func() map[string]string {
	codes := map[string]string{}
	namers := []display.Namer{
		display.English.Regions(), display.German.Regions(), display.French.Regions(), display.Spanish.Regions(),
		display.Italian.Regions(), display.Polish.Regions(), display.Greek.Regions(),
	}
	for first := 'A'; first <= 'Z'; first++ {
		for second := 'A'; second <= 'Z'; second++ {
			code := string([]rune{first, second})
			region, err := language.ParseRegion(code)
			if err != nil || !region.IsCountry() || region.Canonicalize() != region {
				continue
			}
			codes[code], codes[region.ISO3()] = code, code
			for _, namer := range namers {
				if name := strings.ToUpper(namer.Name(region)); name != "" && codes[name] == "" {
					codes[name] = code
				}
			}
		}
	}
	for code, names := range map[string][]string{
		"GB": {"UK", "U.K.", "GREAT BRITAIN", "ENGLAND", "SCOTLAND", "WALES", "NORTHERN IRELAND"},
		"US": {"U.S.", "U.S.A.", "UNITED STATES OF AMERICA"},
		"GR": {"EL", "HELLAS", "ΕΛΛΑΔΑ"}, "NL": {"HOLLAND", "THE NETHERLANDS", "NEDERLAND"}, "CZ": {"CZECH REPUBLIC"},
		"TR": {"TÜRKIYE"}, "KR": {"KOREA"}, "AE": {"UAE"}, "MK": {"NORTH MACEDONIA"},
	} {
		for _, name := range names {
			codes[name] = code
		}
	}
	delete(codes, "ZZZ") // what the regions without a three-letter code have
	return codes
})

func cleanCountry(s string) string {
	if s == "" {
		return ""
	}
	return countryCodes()[strings.ToUpper(s)]
}
