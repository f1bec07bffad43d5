package event

import (
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// redacted is what Google's own tag puts in the place of personal data.
const redacted = "(redacted)"

// emailInText also matches an @ that is escaped for HTML, or any number of times for a URL.
var emailInText = regexp.MustCompile(`(?i)("[^"]+"|[^\s/=&?#,;:<>()\[\]"@]+)(@|＠|%(25)*40|&#0*64;|&#x0*40;|&commat;)[\pL\pN%-]+((\.|%2e)[\pL\pN%-]+)*(\.|%2e)(\pL|%[c-f])[\pL\pN%-]+`)

// RedactText returns text with "(redacted)" in the place of each e-mail address, each
// international phone number, and v's own number in any form. It is for a vendor that
// forbids personal data.
func (v *Visitor) RedactText(text string) string {
	at, digits := false, 0
	for i := range len(text) { // Most texts have neither, and so skip the slower searches.
		switch c := text[i]; {
		case '0' <= c && c <= '9':
			digits++
		case c == '@' || c == '%' || c == '&' || c == "＠"[0]:
			at = at || hasAt(text[i:])
		}
	}
	if at {
		text = emailInText.ReplaceAllLiteralString(text, redacted)
	}
	for from := 0; digits >= minPhoneDigits && from < len(text); {
		start, end, length := nextNumber(text, from)
		if from = end; length >= minPhoneDigits && (hasPlus(text[:start]) || v.holdsOwnPhone(text[start:end])) {
			text, from = text[:start]+redacted+text[end:], start+len(redacted)
		}
	}
	return text
}

// hasAt reports whether s may begin with a form of @ that emailInText knows.
func hasAt(s string) bool {
	return slices.ContainsFunc([]string{"@", "＠", "%40", "%25", "&#", "&commat;"}, func(at string) bool { return strings.HasPrefix(s, at) })
}

// nextNumber finds the next digits that only the marks of a phone number separate, two at most.
func nextNumber(text string, from int) (start, end, digits int) {
	for i, marks := from, 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '%': // The two digits of an escaped byte are no part of a number.
			if digits > 0 && !strings.HasPrefix(text[i:], "%20") {
				return start, end, digits
			}
			i, marks = i+2, marks+1
		case '0' <= c && c <= '9':
			if digits == 0 {
				start = i
			}
			end, digits, marks = i+1, digits+1, 0
		case digits > 0 && (marks >= 2 || strings.IndexByte(" ().+-/", c) < 0):
			return start, end, digits
		default:
			marks++
		}
	}
	if digits == 0 {
		end = len(text)
	}
	return start, end, digits
}

// hasPlus reports whether a number after this text is international. In a query, a + between words is a space.
func hasPlus(before string) bool {
	before = strings.TrimSuffix(before, "(")
	if rest, found := strings.CutSuffix(before, "+"); found {
		last, _ := utf8.DecodeLastRuneInString(rest)
		return isSeparator(last)
	}
	return strings.HasSuffix(before, "%2B") || strings.HasSuffix(before, "%2b") || strings.HasSuffix(before, "tel:")
}

func (v *Visitor) holdsOwnPhone(number string) bool {
	own := digitsOf(v.Phone)
	return len(own) >= minPhoneDigits && strings.Contains(digitsOf(strings.ReplaceAll(number, "%20", "")), own[len(own)-minPhoneDigits:])
}

func digitsOf(s string) string {
	return strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, s)
}

// IsPersonalProperty reports whether a property is named as a person's name, address, phone or
// birthday, or as a secret, or holds what [Visitor.RedactText] removes or a URL with a private parameter.
func (v *Visitor) IsPersonalProperty(name string, value Property) bool {
	if v.RedactText(name) != name || v.RedactText(value.text) != value.text {
		return true
	}
	if _, query, _ := strings.Cut(value.text, "?"); query != "" && v.hasPrivate(query, 0) {
		return true
	}
	if value == Bool(true) || value == Bool(false) { // as in "has_address"
		return false
	}
	lower := strings.ToLower(name)
	return hasWord(lower, personalWords) || lower != name && hasWord(splitCamelCase(name), personalWords) ||
		hasPart(lower, personalParts) || namesPhone(lower, value.text)
}

// splitCamelCase returns "billing zip" for "billingZip".
func splitCamelCase(name string) string {
	var words strings.Builder
	words.Grow(2 * len(name))
	afterLower := false
	for _, r := range name {
		if afterLower && unicode.IsUpper(r) {
			words.WriteByte(' ')
		}
		words.WriteRune(unicode.ToLower(r))
		afterLower = unicode.IsLower(r)
	}
	return words.String()
}

// A name is personal if it holds one of personalParts anywhere, or one of personalWords as
// a word. The parts are matched without the name's separators.
var (
	personalParts = []string{
		"firstname", "lastname", "surname", "fullname", "givenname", "familyname", "middlename", "customername", "cardholder",
		"telephone", "phonenumber", "postcode", "postalcode", "zipcode", "birthday", "birthdate", "dateofbirth", "addressline",
		"passw", "passphrase", "token", "secret",
	}
	personalWords = []string{"fname", "lname", "tel", "address", "street", "zip", "dob", "iban"}
	// phoneParts may also name a product or a layout, so the value decides.
	phoneParts = []string{"phone", "mobile", "cell", "whatsapp", "msisdn", "fax"}
)

func namesPhone(name, value string) bool {
	return len(value) >= 6 && slices.ContainsFunc(phoneParts, func(part string) bool { return strings.Contains(name, part) }) && phoneValue.MatchString(value)
}

// phoneValue matches six digits or more, with no letter before the sixth.
var phoneValue = regexp.MustCompile(`^([^\pL\p{Nd}]*\p{Nd}){6}`)

func hasPart(name string, parts []string) bool {
	joined := strings.Map(func(r rune) rune {
		if notLetter(r) {
			return -1
		}
		return r
	}, name)
	return slices.ContainsFunc(parts, func(part string) bool { return len(part) <= len(joined) && strings.Contains(joined, part) })
}

const minPhoneDigits = 7
