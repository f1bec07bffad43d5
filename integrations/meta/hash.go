package meta

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/language"
)

const (
	sha256Digits = 2 * sha256.Size
	md5Digits    = 32
)

// hashUser returns the hashed keys of u.
func hashUser(u *UserData, defaultCountry string) userData {
	const singleKeys = 6 // beside country and gender, whose digests are known
	listed := len(u.Emails) + len(u.Phones) + len(u.ExternalIDs)
	h := hasher{scratch: make([]byte, 0, sha256Digits), lists: make([]string, 0, listed)}
	h.digests.Grow(sha256Digits * (singleKeys + listed))
	country := countries()[string(appendLower(h.scratch, u.Country))]
	return userData{
		Emails:      h.hashAll(u.Emails, normalEmail),
		Phones:      h.hashAll(u.Phones, func(s []byte) []byte { return normalPhone(s, cmp.Or(country, defaultCountry)) }),
		FirstName:   h.hash(u.FirstName, normalName),
		LastName:    h.hash(u.LastName, normalName),
		City:        h.hash(u.City, normalPlace),
		State:       h.hash(u.State, func(s []byte) []byte { return normalState(s, country) }),
		Postcode:    h.hash(u.Postcode, func(s []byte) []byte { return normalPostcode(s, country) }),
		Country:     h.hash(u.Country, func(s []byte) []byte { return normalCountry(s, country) }),
		Gender:      h.hash(u.Gender, normalGender),
		Birthday:    h.hash(u.Birthday, normalBirthday),
		ExternalIDs: h.hashAll(u.ExternalIDs, nil),
	}
}

// hasher hashes all values of an event in three allocations: it runs in a handler.
type hasher struct {
	scratch []byte
	digests strings.Builder
	lists   []string
}

// hash returns the digest of value, or "" if it has no normal form. normal is nil
// for an id, which may have any form.
func (h *hasher) hash(value string, normal func([]byte) []byte) string {
	text := appendLower(h.scratch, value)
	switch {
	case len(text) == 0, normal != nil && len(text) == md5Digits && isHex(text):
		// Meta matches SHA-256 only, and the hash of an MD5 matches nobody.
		return ""
	case len(text) == sha256Digits && isHex(text):
		return string(text)
	}
	if normal != nil {
		text = normal(text)
	}
	if len(text) == 0 {
		return ""
	}
	if len(text) <= 2 {
		if digest, ok := knownDigests()[string(text)]; ok {
			return digest
		}
	}
	h.digests.Write(appendDigest(h.scratch, text))
	return h.digests.String()[h.digests.Len()-sha256Digits:]
}

func appendDigest(b, text []byte) []byte {
	sum := sha256.Sum256(text)
	return hex.AppendEncode(b, sum[:])
}

// knownDigests holds those of the genders and the countries.
var knownDigests = sync.OnceValue(func() map[string]string {
	known := make(map[string]string)
	for _, text := range slices.AppendSeq([]string{"f", "m"}, maps.Keys(countries())) {
		known[text] = string(appendDigest(nil, []byte(text)))
	}
	return known
})

func (h *hasher) hashAll(values []string, normal func([]byte) []byte) []string {
	start := len(h.lists)
	for _, value := range values {
		if digest := h.hash(value, normal); digest != "" {
			h.lists = append(h.lists, digest)
		}
	}
	return slices.Clip(h.lists[start:])
}

// appendLower appends s, trimmed, and lowered by Unicode's full rules as Meta does.
func appendLower(b []byte, s string) []byte {
	s, start := strings.TrimSpace(s), len(b)
	b = append(b, s...)
	for i, c := range b[start:] {
		switch {
		case c >= utf8.RuneSelf:
			return append(b[:start], lowerUnicode(s)...)
		case 'A' <= c && c <= 'Z':
			b[start+i] += 'a' - 'A'
		}
	}
	return b
}

// lowerUnicode uses the much faster strings.ToLower unless s has one of the two
// letters in which that differs from the full rules.
func lowerUnicode(s string) string {
	if strings.Contains(s, "Σ") || strings.Contains(s, "İ") {
		return cases.Lower(language.Und).String(s)
	}
	return strings.ToLower(s)
}

func isHex(s []byte) bool {
	return !bytes.ContainsFunc(s, func(r rune) bool { return !isDigit(r) && (r < 'a' || r > 'f') })
}
