package sandbox

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"regexp"
)

const (
	metaPixelID   = "100000000000001"
	metaToken     = "sandbox-meta-token"
	metaAppSecret = "sandbox-meta-secret"
	metaMaxBatch  = 1000
)

var metaRoute = regexp.MustCompile(`^POST /v\d+\.\d+/([^/]+)/events$`)

// Meta is a fake of the Conversions API. One invalid event fails its whole
// request, and none of the batch is taken. An appsecret_proof is checked if
// there is one.
type Meta struct {
	*Vendor
	// Events has the events taken, with the repeats that Meta would merge.
	Events *Log[MetaEvent]
}

func newMeta(origin string, cfg *Config) *Meta {
	m := &Meta{Events: newLog[MetaEvent]("event", cfg)}
	m.Vendor = newVendor("meta", origin, cfg, m.receive, map[string]string{
		"PIXEL_ID": metaPixelID, "ACCESS_TOKEN": metaToken, "APP_SECRET": metaAppSecret,
	})
	m.outage = graphError{Code: 2, Transient: true, Message: "An unexpected error has occurred. Please retry your request later."}.
		answer(http.StatusInternalServerError)
	m.throttled = graphError{Code: 4, Transient: true, Message: "(#4) Application request limit reached"}.
		answer(http.StatusBadRequest).with("X-App-Usage", `{"call_count":100,"total_cputime":25,"total_time":25}`)
	return m
}

// graphError is the Graph API's error. Its type is the same whatever went wrong.
type graphError struct {
	Message     string `json:"message"`
	Type        string `json:"type"`
	Code        int    `json:"code"`
	Subcode     int    `json:"error_subcode,omitempty"`
	Transient   bool   `json:"is_transient"`
	UserMessage string `json:"error_user_msg,omitempty"`
	TraceID     string `json:"fbtrace_id"`
}

func (e graphError) answer(status int) answer {
	e.Type, e.TraceID = "OAuthException", rand.Text()
	return jsonAnswer(status, map[string]graphError{"error": e})
}

func metaInvalid(x *exchange, subcode int, problem error) answer {
	e := graphError{Code: 100, Subcode: subcode, Message: "Invalid parameter", UserMessage: problem.Error()}
	return x.refuse(e.answer(http.StatusBadRequest), problem)
}

func (m *Meta) receive(x *exchange) answer {
	route := metaRoute.FindStringSubmatch(x.route())
	if route == nil {
		return x.refuse(graphError{Code: 2500, Message: "Unknown path components"}.answer(http.StatusBadRequest), x.unknownRoute())
	}
	body := metaBody(x)
	if err := body.err(); err != nil {
		return metaInvalid(x, 0, err)
	}
	if refusal, ok := metaAuthorize(x, body, route[1]); !ok {
		return refusal
	}

	testCode := optional[string](body, "test_event_code")
	allow[string](body, "partner_agent")
	batch := body.batch("data")
	body.check(len(batch) > 0 && len(batch) <= metaMaxBatch, "data", "must hold 1 to 1000 events")
	if err := body.end(); err != nil {
		return metaInvalid(x, 0, err)
	}
	events := make([]MetaEvent, len(batch))
	for i, o := range batch {
		r := metaReader{object: o, now: x.now}
		events[i] = r.event()
		if err := o.end(); err != nil {
			return metaInvalid(x, r.subcode, err)
		}
	}
	for _, e := range events {
		e.TestCode = testCode
		take(x, m.Events, e, e.Raw)
	}
	return jsonAnswer(http.StatusOK, struct {
		Received int      `json:"events_received"`
		Messages []string `json:"messages"`
		TraceID  string   `json:"fbtrace_id"`
	}{len(events), []string{}, rand.Text()})
}

// metaBody reads a JSON body, or a form in which data is a JSON text.
func metaBody(x *exchange) *object {
	if x.sentJSON() {
		return readObject("", x.body)
	}
	x.Body = io.NopCloser(bytes.NewReader(x.body))
	_ = x.ParseMultipartForm(maxBody) // reads plain forms too; what it cannot read is missed below
	fields := make(map[string]json.RawMessage)
	for key := range x.PostForm {
		fields[key] = encode(x.PostForm.Get(key))
	}
	if data := []byte(x.PostForm.Get("data")); json.Valid(data) {
		fields["data"] = data
	}
	return readObject("", encode(fields))
}

func metaAuthorize(x *exchange, body *object, pixelID string) (refusal answer, ok bool) {
	query := x.URL.Query()
	if query.Has("access_token") {
		x.note(errors.New("the access token is in the URL, where logs and errors will show it"))
	}
	token := cmp.Or(optional[string](body, "access_token"), query.Get("access_token"))
	proof := cmp.Or(optional[string](body, "appsecret_proof"), query.Get("appsecret_proof"))
	mac := hmac.New(sha256.New, []byte(metaAppSecret))
	mac.Write([]byte(token))

	var e graphError
	switch {
	case !x.authorized(token == metaToken):
		e = graphError{Code: 190, Message: "Error validating access token"}
	case proof != "" && proof != hex.EncodeToString(mac.Sum(nil)):
		x.note(errors.New("appsecret_proof does not match the token"))
		e = graphError{Code: 100, Message: "Invalid appsecret_proof provided in the API argument"}
	case pixelID != metaPixelID:
		x.note(errors.New("unknown pixel id"))
		e = graphError{Code: 100, Subcode: 33, Message: "Unsupported post request. The object does not exist or cannot be loaded due to missing permissions."}
	default:
		return answer{}, true
	}
	return e.answer(http.StatusBadRequest), false
}
