package meta

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"sync/atomic"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/plainjson"
	"github.com/postlude-dev/postlude/runner"
)

var apiVersion = regexp.MustCompile(`^v\d+\.\d+$`)

// sender delivers batches. It stays zero in a process without credentials, which
// is in queue mode and sends nothing.
type sender struct {
	http     *destination.HTTPClient
	endpoint string
	testCode string
	account  atomic.Pointer[account]
}

// account is what every request holds beside its events.
type account struct {
	AccessToken   string `json:"access_token"`
	Proof         string `json:"appsecret_proof,omitzero"`
	TestEventCode string `json:"test_event_code,omitzero"`
}

func (s *sender) configure(cfg Config) error {
	base, err := destination.BaseURL(cmp.Or(cfg.URL, defaultURL))
	if err != nil {
		return fmt.Errorf("URL %w", err)
	}
	version := cmp.Or(cfg.APIVersion, defaultAPIVersion)
	if !apiVersion.MatchString(version) {
		return errors.New("APIVersion must look like " + defaultAPIVersion)
	}
	pixel, err := destination.PathSegment(cfg.PixelID)
	if err != nil {
		return fmt.Errorf("PixelID %w", err)
	}
	s.endpoint = base + "/" + version + "/" + pixel + "/events"
	s.testCode, s.http = cfg.TestEventCode, destination.NewHTTPClient(cfg.Transport)
	s.setToken(cfg)
	return nil
}

// setToken makes later requests use the token and the app secret in cfg.
func (s *sender) setToken(cfg Config) {
	if s.http == nil { // the client makes no calls
		return
	}
	a := account{AccessToken: cfg.AccessToken, TestEventCode: s.testCode}
	if cfg.AppSecret != "" {
		mac := hmac.New(sha256.New, []byte(cfg.AppSecret))
		mac.Write([]byte(cfg.AccessToken))
		a.Proof = hex.EncodeToString(mac.Sum(nil))
	}
	s.http.SetSecrets(cfg.AccessToken, cfg.AppSecret, a.Proof)
	s.account.Store(&a)
}

func (s *sender) send(ctx context.Context, batch []serverEvent) error {
	body, err := s.encode(batch)
	if err != nil {
		return runner.Rejected(err)
	}
	resp, err := s.http.Do(ctx, destination.Request{URL: s.endpoint, Body: body})
	if err != nil {
		return err
	}
	return verdict(resp, len(batch))
}

func (s *sender) verify(ctx context.Context) error {
	body, err := s.encode([]serverEvent{})
	if err != nil {
		return err
	}
	resp, err := s.http.Do(ctx, destination.Request{URL: s.endpoint, Body: body})
	if err != nil {
		return err
	}
	if a, _ := destination.Decode[answer](resp); a.Error != nil && a.Error.Code == codeInvalidParameter && !a.Error.isSetup() {
		return nil
	}
	return verdict(resp, 0)
}

// request is the body of a call.
type request[E serverEvent | outgoing] struct {
	account
	Data []E `json:"data"`
}

var plainRequests = plainjson.For[request[serverEvent]]()

// outgoing is a serverEvent with its properties flattened. Its Data hides the embedded one.
type outgoing struct {
	*serverEvent
	Data json.RawMessage `json:"custom_data,omitzero"`
}

func (s *sender) encode(batch []serverEvent) ([]byte, error) {
	// Flattening is slow, and few events need it.
	if !slices.ContainsFunc(batch, func(e serverEvent) bool { return len(e.Data.Properties) > 0 || e.Properties != "" }) {
		return plainRequests.Marshal(request[serverEvent]{*s.account.Load(), batch})
	}
	events := make([]outgoing, len(batch))
	for i := range batch {
		data, err := batch[i].Data.flatten()
		if err != nil {
			return nil, err
		}
		data, batch[i].Properties = joinObjects(data, []byte(batch[i].Properties)), ""
		events[i] = outgoing{serverEvent: &batch[i], Data: data}
	}
	return json.Marshal(request[outgoing]{*s.account.Load(), events})
}

// flatten returns the JSON of d with its Properties beside the other fields, or
// nil if d is empty.
func (d CustomData) flatten() (json.RawMessage, error) {
	properties := d.Properties
	d.Properties = nil
	fields, err := json.Marshal(d)
	if err != nil {
		return nil, err
	}
	if len(properties) == 0 {
		return joinObjects(fields, nil), nil
	}
	own, err := json.Marshal(properties)
	return joinObjects(fields, own), err
}

// joinObjects returns the JSON object with the members of a and b, or nil if there are none.
func joinObjects(a, b []byte) []byte {
	const empty = len("{}")
	switch {
	case len(a) > empty && len(b) > empty:
		return append(append(a[:len(a)-1], ','), b[1:]...)
	case len(a) > empty:
		return a
	case len(b) > empty:
		return b
	}
	return nil
}
