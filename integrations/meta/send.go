package meta

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"sync/atomic"

	"github.com/postlude-dev/postlude/destination"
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

func (s *sender) send(ctx context.Context, batch []payload) error {
	body, err := encodeRequest(s.account.Load(), batch)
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
	body, err := encodeRequest(s.account.Load(), nil)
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
