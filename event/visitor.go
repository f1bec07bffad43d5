package event

import (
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

// clean puts each value in its usual form, or leaves it out if it has none.
func (v *Visitor) clean() {
	v.ID = cleanID(strings.TrimSpace(v.ID))
	v.UserID = cleanID(strings.TrimSpace(v.UserID))
	v.Email = cleanEmail(strings.TrimSpace(v.Email))
	// An accent that was typed as a character of its own would change the hash.
	for _, text := range []*string{&v.Email, &v.FirstName, &v.LastName, &v.City, &v.Region} {
		*text = norm.NFC.String(*text)
	}
	v.Phone = cleanPhone(strings.TrimSpace(v.Phone))
	v.Gender = cleanGender(strings.TrimSpace(v.Gender))
	v.Birthday = cleanBirthday(strings.TrimSpace(v.Birthday))
	v.IP = cleanIP(v.IP)
	v.UserAgent = clip(strings.TrimSpace(v.UserAgent), maxUserAgentBytes)
	v.Language = clip(strings.ReplaceAll(strings.TrimSpace(v.Language), "_", "-"), maxLanguageBytes)
	if v.Country = strings.ToUpper(strings.TrimSpace(v.Country)); !isCode(v.Country, 2) {
		v.Country = ""
	}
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
	return s
}

// cleanPhone only asks whether s can be a number: each vendor has its own form.
func cleanPhone(s string) string {
	digits := 0
	for _, r := range s {
		if unicode.IsDigit(r) {
			digits++
		}
	}
	if digits < 6 || digits > 20 {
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

func cleanIP(s string) string {
	if s == "" {
		return ""
	}
	ip := parseIP(s)
	if !ip.IsValid() || ip.IsUnspecified() {
		return ""
	}
	return ip.String()
}

// clip shortens s to at most n bytes, without leaving half a character.
func clip(s string, n int) string {
	if len(s) <= n {
		return s
	}
	return strings.ToValidUTF8(s[:n], "")
}
