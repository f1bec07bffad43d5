package manago

import (
	"strings"

	"github.com/nyaruka/phonenumbers"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

// phone returns s in international form, or "" if it is no number of country,
// which may be empty, nor international.
func phone(s, country string) string {
	if rest, ok := strings.CutPrefix(s, "00"); ok {
		s = "+" + rest
	}
	country = strings.ToUpper(country)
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
	plan := vendorkit.NumberingPlans()[country]
	if !plan.Plain {
		return ""
	}
	national, international := strings.CutPrefix(strings.ReplaceAll(s, " ", ""), "+"+plan.Code)
	hasPrefix := func(prefix string) bool { return prefix != "" && strings.HasPrefix(national, prefix) }
	if hasPrefix("0") || hasPrefix(plan.Trunk) || !international && hasPrefix(plan.Code) {
		return ""
	}
	if strings.Trim(national, "0123456789") != "" || !plan.Fits(national) {
		return ""
	}
	return "+" + plan.Code + national
}
