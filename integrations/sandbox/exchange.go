package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"time"
)

// maxProblems bounds the problems noted for one call.
const maxProblems = 20

// exchange is one request, with the records and problems that a fake has found in it.
type exchange struct {
	*http.Request
	vendor  *Vendor
	path    string // escaped, and relative to the vendor's URL
	body    []byte
	now     time.Time
	revoked bool // the right credentials no longer count

	taken    int
	problems []string
}

// take records something that the vendor has stored.
func take[T any](x *exchange, log *Log[T], record T, raw json.RawMessage) {
	x.taken++
	log.add(record)
	if on := x.vendor.cfg.OnRecord; on != nil {
		on(x.vendor.name, log.kind, raw)
	}
}

// note lists a problem. Problems name fields and never quote shoppers' data.
func (x *exchange) note(problem error) {
	if len(x.problems) < maxProblems {
		x.problems = append(x.problems, problem.Error())
	}
}

// refuse lists a problem and returns a.
func (x *exchange) refuse(a answer, problem error) answer {
	x.note(problem)
	return a
}

// authorized reports whether the call may go on, given whether its credentials
// are the right ones. Wrong ones are a problem; revoked ones are not.
func (x *exchange) authorized(right bool) bool {
	if !right {
		x.note(errors.New("missing or wrong credentials"))
	}
	return right && !x.revoked
}

// route returns the method and path, as in "POST /v1/orders".
func (x *exchange) route() string { return x.Method + " " + x.path }

func (x *exchange) unknownRoute() error { return fmt.Errorf("no such route: %s", x.route()) }

// sentJSON reports whether the body is declared to be JSON.
func (x *exchange) sentJSON() bool {
	mediaType, _, _ := mime.ParseMediaType(x.Header.Get("Content-Type")) // empty if malformed
	return mediaType == "application/json"
}

var errNotJSON = errors.New("the Content-Type must be application/json")

// answer is a whole response.
type answer struct {
	status      int
	contentType string
	body        []byte
	header      [2]string // one more header and its value, if any
}

func jsonAnswer[T any](status int, body T) answer {
	return answer{status: status, contentType: "application/json", body: encode(body)}
}

func textAnswer(status int, body string) answer {
	return answer{status: status, contentType: "text/plain; charset=utf-8", body: []byte(body)}
}

func htmlAnswer(status int, body string) answer {
	return answer{status: status, contentType: "text/html; charset=UTF-8", body: []byte(body)}
}

func statusAnswer(status int) answer { return textAnswer(status, http.StatusText(status)) }

func (a answer) with(header, value string) answer {
	a.header = [2]string{header, value}
	return a
}

func (a answer) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", a.contentType)
	if a.header[0] != "" {
		w.Header().Set(a.header[0], a.header[1])
	}
	w.WriteHeader(a.status)
	_, _ = w.Write(a.body) // the client may have left
}

// encode is for this package's own types, which always encode.
func encode[T any](v T) json.RawMessage {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}
