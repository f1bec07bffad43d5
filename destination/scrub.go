package destination

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"iter"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	redacted = "[redacted]"
	// maxScrubBytes bounds the work on one message.
	maxScrubBytes = 4 << 10
	// maxMessageRunes is how much of a message an error keeps.
	maxMessageRunes = 300
	// minEchoBytes: shorter values identify nobody, and occur in any sentence.
	minEchoBytes = 3
)

// personal matches what looks like a URL or a person's data in any text.
var personal = regexp.MustCompile(strings.Join([]string{
	`[a-zA-Z][a-zA-Z0-9+.-]*://[^\s"]+`,            // URL
	`[^\s"'<>(),;:]+(@|%40)[^\s"'<>(),;:]+`,        // e-mail address
	`\b\d{1,3}(\.\d{1,3}){3}\b`,                    // IPv4 address
	`(?i)([0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4}\b`,     // IPv6 address
	`\+?\d([ ().-]{0,2}\d){8,}`,                    // phone number
	`\b[[:xdigit:]]{16,}\b|[[:alnum:]_+=-]{40,}\b`, // hash or token
}, "|"))

// secrets are the texts that a client removes from its errors.
type secrets struct {
	current []string
	// spellings covers the previous secrets too, which calls in flight still use.
	spellings []string
}

// SetSecrets replaces the secrets that are removed from errors, after a change
// of credentials. The previous ones are still removed until the next change.
func (c *HTTPClient) SetSecrets(values ...string) {
	all := slices.Clone(values)
	if old := c.secrets.Load(); old != nil {
		all = append(all, old.current...)
	}
	c.secrets.Store(&secrets{current: all[:len(values)], spellings: spellings(all)})
}

// spellings returns each secret as it is and as a URL or JSON would hold it.
func spellings(secrets []string) []string {
	var all []string
	for _, secret := range secrets {
		if secret != "" {
			quoted, _ := json.Marshal(secret) // a string always encodes
			all = append(all, secret, url.QueryEscape(secret), url.PathEscape(secret), string(quoted[1:len(quoted)-1]))
		}
	}
	return longestFirst(all)
}

// longestFirst orders values so that none is replaced before one that holds it.
func longestFirst(values []string) []string {
	slices.SortFunc(values, func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) })
	return slices.Compact(values)
}

// scrub makes a foreign message fit for a log: one short line, without the
// client's secrets, values echoed from r, or anything that looks personal.
func (c *HTTPClient) scrub(r Request, message string) string {
	if message == "" {
		return ""
	}
	if s := c.secrets.Load(); s != nil {
		for _, secret := range s.spellings {
			message = strings.ReplaceAll(message, secret, redacted)
		}
	}
	message = strings.ToValidUTF8(message[:min(len(message), maxScrubBytes)], "")
	message = personal.ReplaceAllLiteralString(message, redacted)
	for _, value := range r.echoedIn(message) {
		message = redactWord(message, value)
	}
	words := strings.FieldsFunc(message, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	runes := []rune(strings.Join(words, " "))
	return string(runes[:min(len(runes), maxMessageRunes)])
}

// echoedIn returns the values of the query and the JSON body that message holds.
func (r Request) echoedIn(message string) []string {
	var echoed []string
	consider := func(value string) {
		if len(value) >= minEchoBytes && strings.Contains(message, value) {
			echoed = append(echoed, value)
		}
	}
	if u, err := url.Parse(r.URL); err == nil {
		for _, values := range u.Query() {
			for _, value := range values {
				consider(value)
			}
		}
	}
	for literal := range stringValues(r.Body) {
		consider(string(literal[1 : len(literal)-1]))
		var value string
		if bytes.ContainsRune(literal, '\\') && json.Unmarshal(literal, &value) == nil {
			consider(value)
		}
	}
	return longestFirst(echoed)
}

// stringValues yields the strings of a JSON text that are no keys, with their quotes.
// A regular expression would take 50 ms over a large batch, when a vendor fails.
func stringValues(text []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for start, i := -1, 0; i < len(text); i++ {
			switch {
			case text[i] == '\\':
				i++
			case text[i] != '"':
			case start < 0:
				start = i
			default:
				key := bytes.HasPrefix(bytes.TrimLeft(text[i+1:], " \t\r\n"), []byte(":"))
				if !key && !yield(text[start:i+1]) {
					return
				}
				start = -1
			}
		}
	}
}

// redactWord replaces value wherever it is not just a part of a longer word.
func redactWord(message, value string) string {
	var out strings.Builder
	for {
		before, after, found := strings.Cut(message, value)
		out.WriteString(before)
		if !found {
			return out.String()
		}
		prev, _ := utf8.DecodeLastRuneInString(before)
		next, _ := utf8.DecodeRuneInString(after)
		if unicode.IsLetter(prev) || unicode.IsLetter(next) {
			out.WriteString(value)
		} else {
			out.WriteString(redacted)
		}
		message = after
	}
}

// scrubbed returns err as "what: its scrubbed text".
func (c *HTTPClient) scrubbed(r Request, what string, err error) error {
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		err = urlErr.Err
	}
	return &scrubbedError{text: what + ": " + c.scrub(r, err.Error()), cause: err}
}

// scrubbedError matches its cause in errors.Is, but does not unwrap to it,
// which would expose the original text.
type scrubbedError struct {
	text  string
	cause error
}

func (e *scrubbedError) Error() string        { return e.text }
func (e *scrubbedError) Is(target error) bool { return errors.Is(e.cause, target) }
