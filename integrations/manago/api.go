package manago

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha1"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

var (
	header = http.Header{"Content-Type": {"application/json;charset=UTF-8"}}

	// Manago refuses with free text and no code. These tell the refusals that no
	// payload is to blame for; only "not authenticated" is known from its library.
	accountFault = regexp.MustCompile(`(?i)authenticat|authori[sz]|\bowner($|[\s:])`)
	outage       = regexp.MustCompile(`(?i)internal (server )?error|unavailable|try again|timed? ?out|too many requests|rate limit`)
)

// api builds an account's requests. It is not configured in a process without
// credentials.
type api struct {
	http            *destination.HTTPClient
	base            string
	clientID, owner string
	location        string
	account         atomic.Pointer[account]
}

// account is what every request holds beside its own fields. APIKey and SHA
// together are a credential that never expires.
type account struct {
	ClientID    string `json:"clientId"`
	APIKey      string `json:"apiKey"`
	RequestTime int64  `json:"requestTime"`
	SHA         string `json:"sha"`
	Owner       string `json:"owner"`
}

func (a *api) configure(cfg Config) error {
	base, err := destination.BaseURL(cfg.URL, "/api")
	switch {
	case err != nil:
		return fmt.Errorf("URL %w", err)
	case !validEmail(cfg.Owner):
		return errors.New("field Owner " + emailRule)
	case !locationForm.MatchString(cfg.Location):
		return errors.New("field Location " + locationRule)
	}
	a.base, a.clientID, a.owner, a.location = base+"/api", cfg.ClientID, cfg.Owner, cfg.Location
	a.sign(cfg)
	return nil
}

// sign computes the signature for later requests from the secrets in cfg.
func (a *api) sign(cfg Config) {
	key := cmp.Or(cfg.APIKey, rand.Text())
	sum := sha1.Sum([]byte(key + a.clientID + cfg.APISecret))
	sha := hex.EncodeToString(sum[:])
	a.http.SetSecrets(cfg.APISecret, sha)
	a.account.Store(&account{ClientID: a.clientID, APIKey: key, SHA: sha, Owner: a.owner})
}

// request returns a call to path, whose body has the account's fields and those
// of the JSON object fields.
func (a *api) request(path string, fields json.RawMessage) destination.Request {
	account := *a.account.Load()
	account.RequestTime = time.Now().UnixMilli()
	return destination.Request{URL: a.base + path, Header: header, Body: join(encode(account), fields)}
}

// encode is for this package's wire types, which always encode.
func encode[T any](v T) json.RawMessage {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}

// join returns the JSON object with the fields of a, which has some, and of b.
func join(a, b json.RawMessage) json.RawMessage {
	if !bytes.HasPrefix(b, []byte(`{"`)) {
		return a
	}
	return append(append(a[:len(a)-1:len(a)-1], ','), b[1:]...)
}

// envelope is the part that all answers share. Recommendations may lack it.
type envelope struct {
	Success  *bool    `json:"success"`
	Messages messages `json:"message"`
}

// messages is an array by contract, and a string from gateways on the way.
type messages []string

func (m *messages) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		*m = make(messages, 1)
		return json.Unmarshal(data, &(*m)[0])
	}
	return json.Unmarshal(data, (*[]string)(m))
}

// verdict returns the runner's answer for resp, in which Manago may refuse
// under any status. needFlag says that the operation's answer has "success".
func verdict(resp *destination.Response, needFlag bool) error {
	env, undecodable := destination.Decode[envelope](resp)
	message := strings.Join(env.Messages, "; ")
	switch {
	case resp.OK() && env.Success != nil && *env.Success:
		return nil
	case accountFault.MatchString(message):
		return runner.Unauthorized(resp.Describe("credentials refused", message))
	case !resp.OK() && (env.Success == nil || message == "" || outage.MatchString(message)):
		return resp.ForeignErr(message)
	case resp.Status == http.StatusBadRequest:
		return rejectionError{resp.Err(message)}
	case !resp.OK():
		return resp.Err(message)
	case undecodable != nil:
		return undecodable
	case env.Success == nil && needFlag:
		return runner.Unsure(resp.Describe(`the answer has no "success"`, message))
	case env.Success == nil:
		return nil
	case message == "" || outage.MatchString(message):
		return runner.Failed(resp.Describe("not successful", message))
	default:
		return rejectionError{runner.Rejected(resp.Describe("rejected", message))}
	}
}

// rejectionError is a [runner.Rejected] that this package can recognise.
type rejectionError struct{ err error }

func (e rejectionError) Error() string { return e.err.Error() }
func (e rejectionError) Unwrap() error { return e.err }
