package sandbox

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/envname"
)

// maxBody is the largest request a fake reads; a larger one gets 413.
const maxBody = 32 << 20

// Vendor is what all fakes have in common: switches and a log of calls.
type Vendor struct {
	// Calls has every request, whatever became of it.
	Calls *Log[Call]

	name, url string
	cfg       *Config
	env       map[string]string
	handle    func(*exchange) answer
	outage    answer
	throttled answer

	mu       sync.Mutex
	switches switches
	stats    Stats
}

type switches struct {
	fault  Fault
	poison string
	delay  time.Duration
}

// Call is one request to a fake.
type Call struct {
	// Time is when it arrived.
	Time time.Time
	// Method and Path say what was asked. Path is still escaped, and relative
	// to the vendor's URL.
	Method, Path string
	// Fault is the fault that it met; ServerError if it contained the poison marker.
	Fault Fault
	// Status is that of the answer, or 0 if there was none.
	Status int
	// Taken is the number of records that it added: the size of its batch.
	Taken int
	// Problems says what was refused, and what the vendor would take but
	// ignore or store wrongly.
	Problems []string
}

// Stats are a fake's totals since the start.
type Stats struct {
	// Requests counts all calls.
	Requests int
	// Faulted counts the calls that met a fault or contained the poison marker.
	Faulted int
	// Refused counts the calls with problems, even if a part was taken.
	Refused int
	// Batches counts the calls from which something was taken.
	Batches int
	// Taken counts records of all kinds. Lookups add none.
	Taken int
	// LargestBatch is the most records taken from one call.
	LargestBatch int
}

// newVendor returns a vendor that fails in plain HTTP terms. The keys of env
// lack the APP_<NAME>_ prefix.
func newVendor(name, origin string, cfg *Config, handle func(*exchange) answer, env map[string]string) *Vendor {
	v := &Vendor{
		Calls:     newLog[Call]("call", cfg),
		name:      name,
		url:       origin + "/" + name,
		cfg:       cfg,
		handle:    handle,
		outage:    statusAnswer(http.StatusInternalServerError),
		throttled: statusAnswer(http.StatusTooManyRequests).with("Retry-After", "1"),
	}
	prefix := envname.Prefix(name)
	v.env = map[string]string{prefix + "URL": v.url}
	for key, value := range env {
		v.env[prefix+key] = value
	}
	return v
}

// Name returns the name of the vendor's service, such as "project_agora".
func (v *Vendor) Name() string { return v.name }

// URL returns the fake's base URL. A PUT of a fault's name to URL()+"/_fault"
// calls SetFault, for those outside the process.
func (v *Vendor) URL() string { return v.url }

// SetFault sets how later requests fail. Those that already hang go on hanging.
func (v *Vendor) SetFault(f Fault) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.switches.fault = f
}

// Fault returns the fault last set.
func (v *Vendor) Fault() Fault { return v.current().fault }

// SetPoison makes an otherwise healthy fake answer 500 to any request that
// holds marker in its URL or body. The bytes are compared as sent, so choose
// letters and digits, in a field that is not hashed. "" turns it off.
func (v *Vendor) SetPoison(marker string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.switches.poison = marker
}

// SetDelay delays each later answer by d, after the request was taken.
func (v *Vendor) SetDelay(d time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.switches.delay = d
}

// Stats returns the totals so far.
func (v *Vendor) Stats() Stats {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.stats
}

func (v *Vendor) current() switches {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.switches
}

func (v *Vendor) serveSwitch(w http.ResponseWriter, r *http.Request) {
	var f Fault
	name, err := io.ReadAll(io.LimitReader(r.Body, 64))
	if err == nil {
		err = f.UnmarshalText(bytes.TrimSpace(name))
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	v.SetFault(f)
	textAnswer(http.StatusOK, fmt.Sprintf("%s: %s\n", v.name, f)).write(w)
}

func (v *Vendor) serve(w http.ResponseWriter, r *http.Request, path string) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	if err != nil && !tooLarge {
		panic(http.ErrAbortHandler) // the client left in mid-request
	}
	set := v.current()
	fault := set.faultFor(r.RequestURI, body)
	x := &exchange{Request: r, vendor: v, path: path, body: body, now: v.cfg.Now(), revoked: fault == RefuseCredentials}

	var a answer
	if tooLarge {
		a = x.refuse(statusAnswer(http.StatusRequestEntityTooLarge), fmt.Errorf("the body is over %d MiB", maxBody>>20))
	} else {
		a = v.answer(x, fault)
	}
	v.count(Call{Time: x.now, Method: r.Method, Path: path, Fault: fault, Status: a.status, Taken: x.taken, Problems: x.problems})

	if fault == Hang && !tooLarge {
		<-r.Context().Done()
		panic(http.ErrAbortHandler)
	}
	if set.delay > 0 {
		select {
		case <-time.After(set.delay):
		case <-r.Context().Done():
		}
	}
	if a.status == 0 {
		reset(w)
		return
	}
	a.write(w)
}

func (s switches) faultFor(uri string, body []byte) Fault {
	if s.fault == Healthy && s.poison != "" && (strings.Contains(uri, s.poison) || bytes.Contains(body, []byte(s.poison))) {
		return ServerError
	}
	return s.fault
}

// answer returns the zero answer if there is to be none.
func (v *Vendor) answer(x *exchange, fault Fault) answer {
	switch fault {
	case Hang, Reset:
		return answer{}
	case LoseAnswer:
		v.handle(x)
		return answer{}
	case ServerError:
		return v.outage
	case Throttle:
		return v.throttled
	case Garbage:
		return htmlAnswer(http.StatusOK, "<html><body><h1>We'll be back soon</h1></body></html>")
	default:
		return v.handle(x)
	}
}

func (v *Vendor) count(call Call) {
	v.mu.Lock()
	v.stats.Requests++
	if call.Fault != Healthy {
		v.stats.Faulted++
	}
	if len(call.Problems) > 0 {
		v.stats.Refused++
	}
	if call.Taken > 0 {
		v.stats.Batches++
		v.stats.Taken += call.Taken
		v.stats.LargestBatch = max(v.stats.LargestBatch, call.Taken)
	}
	v.mu.Unlock()
	v.Calls.add(call)
}

// reset ends the connection with a TCP reset rather than an orderly close.
func reset(w http.ResponseWriter) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // failing that, the client still gets no answer
	}
	conn.Close()
}
