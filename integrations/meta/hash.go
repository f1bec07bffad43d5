package meta

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/language"
)

const (
	sha256Digits = 2 * sha256.Size
	md5Digits    = 32
)

// hashUser returns the hashed keys of u.
func hashUser(u *UserData, defaultCountry string) userData {
	const singleKeys = 8
	var h hasher
	h.grow(singleKeys + len(u.Emails) + len(u.Phones) + len(u.ExternalIDs))
	country := normalCountry(lower(u.Country))
	return userData{
		Emails:      h.hash(normalEmail, u.Emails...),
		Phones:      h.hash(func(s string) string { return normalPhone(s, cmp.Or(country, defaultCountry)) }, u.Phones...),
		FirstName:   h.hash(normalName, u.FirstName),
		LastName:    h.hash(normalName, u.LastName),
		City:        h.hash(normalPlace, u.City),
		State:       h.hash(func(s string) string { return normalState(s, country) }, u.State),
		Postcode:    h.hash(func(s string) string { return normalPostcode(s, country) }, u.Postcode),
		Country:     h.hash(func(string) string { return country }, u.Country),
		Gender:      h.hash(normalGender, u.Gender),
		Birthday:    h.hash(normalBirthday, u.Birthday),
		ExternalIDs: h.hash(func(s string) string { return s }, u.ExternalIDs...),
	}
}

// hasher keeps all digests of an event in two allocations: it runs in a handler.
type hasher struct {
	text    strings.Builder
	digests []string
}

func (h *hasher) grow(n int) {
	h.text.Grow(n * sha256Digits)
	h.digests = make([]string, 0, n)
}

// hash returns the digests of those values that have a normal form. normal gets
// a value trimmed and in lower case, and returns "" if it has none.
func (h *hasher) hash(normal func(string) string, values ...string) []string {
	first := len(h.digests)
	for _, value := range values {
		switch value = lower(value); {
		case value == "", len(value) == md5Digits && isHex(value):
			// Meta matches SHA-256 only, and the hash of an MD5 matches nobody.
		case len(value) == sha256Digits && isHex(value):
			h.digests = append(h.digests, value)
		default:
			if value = normal(value); value != "" {
				h.add(value)
			}
		}
	}
	return h.digests[first:]
}

func (h *hasher) add(value string) {
	sum := sha256.Sum256([]byte(value))
	var digest [sha256Digits]byte
	hex.Encode(digest[:], sum[:])
	h.text.Write(digest[:])
	h.digests = append(h.digests, h.text.String()[h.text.Len()-sha256Digits:])
}

// lower trims s and lowers it by Unicode's full rules, as Meta does. The much
// faster strings.ToLower differs from them in two letters only.
func lower(s string) string {
	s = strings.TrimSpace(s)
	if strings.Contains(s, "Σ") || strings.Contains(s, "İ") {
		return cases.Lower(language.Und).String(s)
	}
	return strings.ToLower(s)
}

func isHex(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return !isDigit(r) && (r < 'a' || r > 'f') })
}
