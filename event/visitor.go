package event

import (
	"cmp"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// A shopper chooses these values, and must not be able to make a purchase too
// large to queue.
const (
	maxUserAgentBytes = 1024
	maxLanguageBytes  = 256
	maxEmailBytes     = 254
)

// clean puts each value in its usual form, or leaves it out if it has none. If some
// values are hashes, it removes them from v, and returns a copy of v that has them.
func (v *Visitor) clean(changed *changes) (hashed *Visitor, privateIP bool) {
	for _, f := range [...]field{{"visitor.id", &v.ID}, {"visitor.user_id", &v.UserID}} {
		if *f.value = strings.TrimSpace(*f.value); isNobody(*f.value) {
			*f.value = ""
			changed.add(f.name, changePlaceholder)
		}
		f.clean(cleanID, changed)
	}
	var hashes [len(personalCleaners)]string
	for i, f := range v.personal() {
		if *f.value = strings.TrimSpace(*f.value); isSHA256(*f.value) {
			hashes[i], *f.value = strings.ToLower(*f.value), ""
		} else if isNothing(*f.value) {
			*f.value = ""
			changed.add(f.name, changePlaceholder)
		}
		f.clean(personalCleaners[i], changed)
	}
	v.UserAgent, v.Language = strings.TrimSpace(v.UserAgent), strings.ReplaceAll(strings.TrimSpace(v.Language), "_", "-")
	field{"visitor.user_agent", &v.UserAgent}.cut(maxUserAgentBytes, changed)
	field{"visitor.language", &v.Language}.cut(maxLanguageBytes, changed)
	privateIP = v.cleanIP(changed)

	if hashes != [len(hashes)]string{} {
		hashed = new(*v)
		for i, f := range hashed.personal() {
			*f.value = cmp.Or(hashes[i], *f.value)
		}
	}
	return hashed, privateIP
}

// personal returns the values that a shop may give as hashes, in the order of personalCleaners.
func (v *Visitor) personal() [len(personalCleaners)]field {
	return [...]field{
		{"visitor.email", &v.Email}, {"visitor.phone", &v.Phone}, {"visitor.first_name", &v.FirstName}, {"visitor.last_name", &v.LastName},
		{"visitor.city", &v.City}, {"visitor.region", &v.Region}, {"visitor.postcode", &v.Postcode}, {"visitor.country", &v.Country},
		{"visitor.gender", &v.Gender}, {"visitor.birthday", &v.Birthday},
	}
}

var personalCleaners = [...]func(string) string{
	cleanEmail, cleanPhone, cleanName, cleanName, cleanName, cleanName, cleanName, cleanCountry, cleanGender, cleanBirthday,
}

// clean replaces a value by what usual makes of it, which is "" if it is unusable.
func (f field) clean(usual func(string) string, changed *changes) {
	if *f.value == "" {
		return
	}
	if *f.value = usual(*f.value); *f.value == "" {
		changed.add(f.name, changeUnusable)
	}
}

func isSHA256(s string) bool { return len(s) == 64 && strings.Trim(s, "0123456789abcdefABCDEF") == "" }

// cleanName joins an accent that was typed as a character of its own, which would change the hash.
func cleanName(s string) string {
	if len(s) > maxTextBytes {
		return ""
	}
	return norm.NFC.String(s)
}

// cleanID does not shorten an id, which could make two shoppers one.
func cleanID(s string) string {
	if len(s) > maxIDBytes {
		return ""
	}
	return s
}

func cleanEmail(s string) string {
	if len(s) > maxEmailBytes || !holdsEmail(s) || strings.Count(s, "@") != 1 || strings.ContainsFunc(s, unicode.IsSpace) {
		return ""
	}
	return norm.NFC.String(s)
}

// cleanPhone only asks whether s can be a number: each vendor has its own form.
func cleanPhone(s string) string {
	digits := 0
	for _, r := range s {
		if unicode.IsDigit(r) {
			digits++
		}
	}
	if digits < 6 || digits > 20 || len(s) > maxTextBytes {
		return ""
	}
	return s
}

func cleanGender(s string) string {
	switch strings.ToLower(s) {
	case "f", "female":
		return "f"
	case "m", "male":
		return "m"
	}
	return ""
}

// birthdayForms leaves out 03/07/1990, which is ambiguous.
var birthdayForms = []string{
	time.DateTime, time.RFC3339, "2006-01-02T15:04:05", "20060102", "2006/1/2", "2006-1-2", "2.1.2006",
	"2 January 2006", "2 Jan 2006", "2-Jan-2006", "January 2, 2006", "Jan 2, 2006",
}

func cleanBirthday(s string) string {
	if s == "" {
		return ""
	}
	// The usual form, by way of the one layout that time.Parse reads quickly.
	if day, err := time.Parse(time.RFC3339, s+"T00:00:00Z"); err == nil && day.Year() >= 1900 {
		return s
	}
	for _, form := range birthdayForms {
		if day, err := time.Parse(form, s); err == nil && day.Year() >= 1900 {
			return day.Format(time.DateOnly)
		}
	}
	return ""
}

// carrierRange is the shared address space of RFC 6598, which some clusters use inside.
var carrierRange = netip.MustParsePrefix("100.64.0.0/10")

// cleanIP keeps the first address of a list, as X-Forwarded-For has it, and reports
// whether that is in a private network.
func (v *Visitor) cleanIP(changed *changes) (private bool) {
	if strings.TrimSpace(v.IP) == "" {
		v.IP = ""
		return false
	}
	first, _, _ := strings.Cut(v.IP, ",")
	ip := parseIP(first)
	if !ip.IsValid() || ip.IsUnspecified() {
		v.IP = ""
		changed.add("visitor.ip", changeUnusable)
		return false
	}
	if !ip.Is4() || len(first) != len(v.IP) || strings.ContainsAny(first, ":[ \t\r\n") {
		v.IP = ip.String()
	}
	if private = ip.IsPrivate() || ip.IsLoopback() || ip.IsLinkLocalUnicast() || carrierRange.Contains(ip); private {
		changed.add("visitor.ip", changePrivate)
	}
	return private
}
