package erasure

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Shopper holds identifiers, as runner.Shopper describes them.
type Shopper struct {
	Emails, Phones, UserIDs, VisitorIDs []string
}

// The prefixes that keep the digests of each kind of identifier apart. They are part of a stored format.
const (
	email   = "forget email "
	phone   = "forget phone "
	user    = "forget user "
	visitor = "forget visitor "
)

// lists returns the identifiers by kind, in the order of the prefixes.
func (s Shopper) lists() [4][]string {
	return [...][]string{s.Emails, s.Phones, s.UserIDs, s.VisitorIDs}
}

// Tidy returns s with its values trimmed and composed, as a prepared event has them, and without the empty ones.
func (s Shopper) Tidy() Shopper {
	tidy := func(values []string) (kept []string) {
		for _, v := range values {
			if v = strings.TrimSpace(v); v != "" {
				kept = append(kept, v)
			}
		}
		return kept
	}
	s = Shopper{tidy(s.Emails), tidy(s.Phones), tidy(s.UserIDs), tidy(s.VisitorIDs)}
	for i, address := range s.Emails {
		s.Emails[i] = norm.NFC.String(address)
	}
	return s
}

// Comparable reports whether s and other both have an identifier of some one kind.
func (s Shopper) Comparable(other Shopper) bool {
	theirs := other.lists()
	for kind, ours := range s.lists() {
		if len(ours) > 0 && len(theirs[kind]) > 0 {
			return true
		}
	}
	return false
}

// Sought returns the digests under which a tidy shopper is found in payloads.
func (s Shopper) Sought() []string {
	return s.digests(func(code, national string) []string {
		if code == "" {
			return []string{national, anyCode + national}
		}
		return []string{code + national, national}
	})
}

// named returns the digests of the tidy identifiers in a payload.
func (s Shopper) named() []string {
	return s.digests(func(code, national string) []string {
		if code == "" {
			return []string{national}
		}
		return []string{code + national, anyCode + national}
	})
}

// anyCode stands for the calling code. A number that has none matches the same number of any
// country, but the numbers of two countries never match.
const anyCode = "+"

func (s Shopper) digests(phoneForms func(code, national string) []string) (digests []string) {
	add := func(kind string, values ...string) {
		for _, v := range values {
			digests = append(digests, model.Digest(kind+v))
		}
	}
	for _, address := range s.Emails {
		add(email, strings.ToLower(address))
	}
	for _, number := range s.Phones {
		if isHash(number) {
			add(phone, strings.ToLower(number))
		} else if code, national := splitPhone(number); national != "" {
			add(phone, phoneForms(code, national)...)
		}
	}
	add(user, s.UserIDs...)
	add(visitor, s.VisitorIDs...)
	return digests
}

// callingCode relies on the fact that no code is the start of another.
var callingCode = regexp.MustCompile(`^(1|7|2[07]|3[0-469]|4[013-9]|5[1-8]|6[0-6]|8[1246]|9[0-58]|\d{3})`)

// splitPhone returns a number's calling code, if it has one, and its other digits without leading zeros.
func splitPhone(number string) (code, national string) {
	number = strings.Map(func(r rune) rune {
		if r == '+' || '0' <= r && r <= '9' {
			return r
		}
		return -1
	}, norm.NFKC.String(number))
	national = strings.TrimLeft(number, "+0")
	if strings.HasPrefix(number, "+") || strings.HasPrefix(number, "00") {
		code = callingCode.FindString(national)
	}
	return code, strings.TrimLeft(national[len(code):], "0")
}

// isHash reports whether s is a SHA-256 in hexadecimal.
func isHash(s string) bool {
	return len(s) == 64 && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.Is(unicode.ASCII_Hex_Digit, r) })
}

// Check returns what is wrong with a tidy shopper who is to be forgotten, or "". It quotes no identifier.
func (s Shopper) Check() string {
	const minPhoneDigits = 6
	lists := s.lists()
	switch n := len(slices.Concat(lists[:]...)); {
	case n == 0:
		return "give an e-mail address, a phone, a user id or a visitor id"
	case n > maxIdentifiers:
		return fmt.Sprintf("give at most %d identifiers at once", maxIdentifiers)
	case slices.ContainsFunc(s.Emails, func(e string) bool { return !isHash(e) && !bareAddress.MatchString(e) }):
		return "an e-mail address must have the form name@domain, with nothing around it"
	case slices.ContainsFunc(s.Phones, func(p string) bool { code, national := splitPhone(p); return len(code+national) < minPhoneDigits }):
		return "a phone must have at least 6 digits"
	}
	return ""
}

var bareAddress = regexp.MustCompile(`^[^@\s<>,;:]+@[^@\s<>,;:]+$`)
