package httpservice

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/httpstatus"
)

// Config configures a [Client]. The zero value gives a client that is off.
type Config struct {
	// Enabled turns the client on without a URL, in queue mode.
	Enabled bool
	// URL is the endpoint. A call's path goes beneath it.
	URL URL `env:"URL" required:"true"`
	// Authorization is the value of the header of that name.
	Authorization string `env:"AUTHORIZATION" secret:"true"`
	// SigningSecret holds Standard Webhooks secrets, with spaces or commas between them. Each signs every call.
	SigningSecret string `env:"SIGNING_SECRET" secret:"true"`
	// Headers are added to every call, and have the form "X-Api-Key=abc,X-Shop=1". A comma in a value is "\,".
	Headers string `env:"HEADERS" secret:"true"`
	// Format is how a call's body is sent: "json", the default, or "form".
	Format string `env:"FORMAT" unset:"json"`
	// RejectStatusCodes lists the statuses that make a dead letter at once, such as "400,422". Default 413.
	RejectStatusCodes string `env:"REJECT_STATUS_CODES" unset:"413"`
	// Consent is what a shopper must allow for an event to be posted: "marketing", the default, "analytics" or "none".
	Consent string `env:"CONSENT" unset:"marketing"`
}

// URL is an address whose query may be a secret.
type URL string

// String returns the address without its query and credentials.
func (u URL) String() string {
	parsed, err := url.Parse(string(u))
	if err != nil {
		return "(not a URL)"
	}
	parsed.User, parsed.RawQuery = nil, ""
	return parsed.String()
}

// options are the settings that a process needs even if it only queues.
type options struct {
	form    bool
	purpose destination.Purpose
	rejects httpstatus.Codes
}

var purposes = map[string]destination.Purpose{
	"marketing": destination.Marketing, "analytics": destination.Analytics, "none": destination.Necessary,
}

func (cfg Config) options() (o options, _ error) {
	format := strings.ToLower(cmp.Or(cfg.Format, "json"))
	if o.form = format == "form"; !o.form && format != "json" {
		return o, errors.New("FORMAT must be json or form")
	}
	var known bool
	if o.purpose, known = purposes[strings.ToLower(cmp.Or(cfg.Consent, "marketing"))]; !known {
		return o, errors.New("CONSENT must be marketing, analytics or none")
	}
	if o.rejects.UnmarshalText([]byte(cmp.Or(cfg.RejectStatusCodes, "413"))) != nil || o.rejects[0] < http.StatusMultipleChoices {
		return o, errors.New("REJECT_STATUS_CODES must list HTTP statuses from 300 to 599, such as 400,410-422")
	}
	return o, nil
}

var (
	headerEntry = regexp.MustCompile(`(\\,|[^,])+`)
	// ownHeader matches the headers that net/http or the client sets for each call.
	ownHeader = regexp.MustCompile(`^(Host|Connection|Content-Length|Transfer-Encoding|Idempotency-Key|Webhook-(Id|Timestamp|Signature))$`)
)

// header returns the headers of every call. Its error quotes no value.
func (cfg Config) header() (http.Header, error) {
	header := http.Header{}
	for i, entry := range headerEntry.FindAllString(cfg.Headers, -1) {
		name, value, found := strings.Cut(entry, "=")
		name, value = http.CanonicalHeaderKey(strings.TrimSpace(name)), strings.ReplaceAll(strings.TrimSpace(value), `\,`, ",")
		switch {
		case !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value):
			return nil, fmt.Errorf(`HEADERS must have the form X-Api-Key=abc,X-Shop=1, with \, for a comma in a value; entry %d has not`, i+1)
		case ownHeader.MatchString(name):
			return nil, fmt.Errorf("HEADERS must not set %s, which each call sets itself", name)
		case name == "Authorization" && cfg.Authorization != "":
			return nil, errors.New("HEADERS and AUTHORIZATION both set Authorization: keep one of them")
		}
		header.Add(name, value)
	}
	if cfg.Authorization != "" {
		header.Set("Authorization", cfg.Authorization)
	}
	return header, nil
}
