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
	h.text.Grow(sha256Digits * (singleKeys + len(u.Emails) + len(u.Phones) + len(u.ExternalIDs)))
	country := normalCountry(lower(u.Country))
	return userData{
		Emails:      h.hashAll(u.Emails, normalEmail),
		Phones:      h.hashAll(u.Phones, func(s string) string { return normalPhone(s, cmp.Or(country, defaultCountry)) }),
		FirstName:   h.hash(u.FirstName, normalName),
		LastName:    h.hash(u.LastName, normalName),
		City:        h.hash(u.City, normalPlace),
		State:       h.hash(u.State, func(s string) string { return normalState(s, country) }),
		Postcode:    h.hash(u.Postcode, func(s string) string { return normalPostcode(s, country) }),
		Country:     h.hash(u.Country, func(string) string { return country }),
		Gender:      h.hash(u.Gender, normalGender),
		Birthday:    h.hash(u.Birthday, normalBirthday),
		ExternalIDs: h.hashAll(u.ExternalIDs, func(s string) string { return s }),
	}
}

// hasher keeps all digests of an event in one allocation: it runs in a handler.
type hasher struct{ text strings.Builder }

// hash returns the digest of value, or "" if it has no normal form. normal gets
// the value trimmed and in lower case, and returns that form or "".
func (h *hasher) hash(value string, normal func(string) string) string {
	switch value = lower(value); {
	case value == "", len(value) == md5Digits && isHex(value):
		// Meta matches SHA-256 only, and the hash of an MD5 matches nobody.
		return ""
	case len(value) == sha256Digits && isHex(value):
		return value
	}
	if value = normal(value); value == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(value))
	var digest [sha256Digits]byte
	hex.Encode(digest[:], sum[:])
	h.text.Write(digest[:])
	return h.text.String()[h.text.Len()-sha256Digits:]
}

func (h *hasher) hashAll(values []string, normal func(string) string) []string {
	var digests []string
	for _, value := range values {
		if digest := h.hash(value, normal); digest != "" {
			digests = append(digests, digest)
		}
	}
	return digests
}

// lower trims s and lowers it by Unicode's full rules, as Meta does. The much
// faster strings.ToLower differs from them in two letters only.
func lower(s string) string {
	s = strings.TrimSpace(s)
	lowered := strings.ToLower(s)
	if lowered != s && (strings.Contains(s, "Σ") || strings.Contains(s, "İ")) {
		return cases.Lower(language.Und).String(s)
	}
	return lowered
}

func isHex(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return !isDigit(r) && (r < 'a' || r > 'f') })
}
