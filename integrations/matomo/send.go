package matomo

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// tokenAge is the age from which an entry needs a token, by Matomo's clock.
	// Within clockMargin of it we cannot tell.
	tokenAge    = 24 * time.Hour
	clockMargin = 10 * time.Minute

	bypassQueue = "?queuedtracking=0"
)

var errTooOld = errors.New("the entry is about 24 hours old or more, which Matomo accepts only with a token")

// sender delivers batches. It stays zero in a process without credentials, which
// is in queue mode and sends nothing.
type sender struct {
	http      *destination.HTTPClient
	endpoint  string
	site      string
	tokenAuth atomic.Pointer[string]
	// refused is set while Matomo was last seen to refuse the token or the site.
	refused atomic.Bool
}

func (s *sender) configure(cfg Config) error {
	address, bypass := strings.CutSuffix(cfg.URL, bypassQueue)
	base, err := destination.BaseURL(address)
	if err != nil {
		return fmt.Errorf("URL %w", err)
	}
	site, err := strconv.ParseInt(cfg.SiteID, 10, 32)
	if err != nil || site < 1 {
		return errors.New("SiteID must be a whole number from 1")
	}
	s.endpoint = base
	if !strings.HasSuffix(base, "/matomo.php") && !strings.HasSuffix(base, "/piwik.php") {
		s.endpoint += "/matomo.php"
	}
	if bypass {
		s.endpoint += bypassQueue
	}
	s.site, s.http = strconv.FormatInt(site, 10), destination.NewHTTPClient(cfg.Transport)
	s.setToken(cfg.TokenAuth)
	return nil
}

func (s *sender) setToken(token string) {
	if s.http == nil { // the client makes no calls
		return
	}
	s.http.SetSecrets(token)
	s.tokenAuth.Store(&token)
}

// token returns the current token, or "" if there is none.
func (s *sender) token() string {
	if token := s.tokenAuth.Load(); token != nil {
		return *token
	}
	return ""
}

func (s *sender) checkAge(e entry) error {
	if s.token() == "" && e.age(time.Now()) > tokenAge-clockMargin {
		return errTooOld
	}
	return nil
}

// send returns the runner's answer, and how many entries Matomo found invalid
// for good. Those count as delivered: Matomo does not say which they are, and
// would store the others twice.
func (s *sender) send(ctx context.Context, batch []entry) (invalid int, err error) {
	known := s.survey(batch, time.Now())
	if s.refused.Load() && known.refusable > 0 {
		// Asking afterwards would count a second time toward the lockout.
		if err := s.verify(ctx); err != nil {
			return 0, err
		}
	}
	invalid, err = s.post(ctx, s.requests(batch))
	if err != nil {
		return 0, err
	}
	return s.judge(ctx, known, invalid)
}

// requests returns the entries as Matomo takes them.
func (s *sender) requests(batch []entry) []string {
	requests := make([]string, len(batch))
	for i, e := range batch {
		if s.token() == "" {
			e.Privileged = ""
		}
		// _id is only a hint. For an id that it does not know, Matomo looks for a visit
		// with the same address, browser and language. That joins a landing page, which
		// has no cookie yet, to the pages that have one.
		id := "&_id="
		switch {
		case strings.Contains(e.Privileged, "&cip="):
		case s.token() == "", strings.Contains(e.Query, "&uid="):
			e.Query = withOwnFingerprint(e)
		default: // The shop knows no address, so only a binding id keeps visitors apart.
			id = "&cid="
		}
		when := strconv.FormatInt(time.UnixMicro(e.Time).Unix(), 10)
		requests[i] = s.request(id + cmp.Or(e.Cookies[s.site], e.Visitor) + "&cdt=" + when + e.Query + e.Attribution[s.site] + e.Privileged)
	}
	return requests
}

// withOwnFingerprint returns the query of an entry that Matomo will see as coming from
// our address, like every other visitor's. It starts the language with a number of
// the visitor's own. Matomo tells browsers apart by the first 20 characters of the
// language, and skips the number when it reads the language itself.
func withOwnFingerprint(e entry) string {
	key, _ := e.orderKey()
	id, _ := strconv.ParseUint(key, 16, 64) // Every key is 16 hexadecimal digits.
	own := fmt.Sprintf("&lang=%020d", id)
	if before, language, found := strings.Cut(e.Query, "&lang="); found {
		return before + own + "%2C" + language
	}
	return e.Query + own
}

func (s *sender) request(params string) string { return "?idsite=" + s.site + "&rec=1&apiv=1" + params }

// post sends one bulk request and returns how many of its entries were invalid.
func (s *sender) post(ctx context.Context, requests []string) (invalid int, err error) {
	var body bytes.Buffer
	enc := json.NewEncoder(&body)
	enc.SetEscapeHTML(false)
	err = enc.Encode(struct {
		Requests []string `json:"requests"`
		Token    string   `json:"token_auth,omitzero"`
	}{requests, s.token()})
	if err != nil {
		return 0, runner.Rejected(err)
	}
	resp, err := s.http.Do(ctx, destination.Request{URL: s.endpoint, Body: body.Bytes()})
	if err != nil {
		return 0, err
	}
	return readAnswer(resp, len(requests))
}
