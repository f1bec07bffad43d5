package meta

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

type answer struct {
	Received int         `json:"events_received"`
	Error    *graphError `json:"error"`
}

// graphError is classified by its code. Its type and the HTTP status say little:
// throttling and a revoked token come as 400, just as a bad payload does.
type graphError struct {
	Code        int    `json:"code"`
	Subcode     int    `json:"error_subcode"`
	Transient   bool   `json:"is_transient"`
	Message     string `json:"message"`
	UserTitle   string `json:"error_user_title"`
	UserMessage string `json:"error_user_msg"`
	TraceID     string `json:"fbtrace_id"`
}

const (
	codeInvalidParameter = 100
	codePolicyBlock      = 368
	subcodeNoSuchObject  = 33
)

// verdict turns Meta's answer to a batch of sent events into the runner's.
func verdict(resp *destination.Response, sent int) error {
	a, err := destination.Decode[answer](resp)
	switch {
	case a.Error != nil:
		return a.Error.verdict(resp)
	case !resp.OK():
		return resp.ForeignErr("")
	case err != nil:
		return err
	case a.Received != sent:
		return runner.Unsure(resp.Describe(fmt.Sprintf("%d of %d events received", a.Received, sent), ""))
	}
	return nil
}

func (e *graphError) verdict(resp *destination.Response) error {
	describe := func(what string) error { return resp.Describe(what+" ("+e.codes()+")", e.text()) }
	switch {
	case e.Code == codePolicyBlock:
		return runner.Throttled(describe("blocked under Meta's policies"), statedWait(resp))
	case e.isThrottle(), resp.Status == http.StatusTooManyRequests:
		return runner.Throttled(describe("throttled"), statedWait(resp))
	case e.isSetup():
		return runner.Unauthorized(describe("credentials or pixel refused"))
	case e.Transient, slices.Contains([]int{1, 2, 21009}, e.Code), resp.OK() && e.Code != codeInvalidParameter:
		return runner.Failed(describe("temporary error"))
	case e.Code == codeInvalidParameter:
		return runner.Rejected(describe("rejected"))
	}
	return resp.ForeignErr(e.codes() + ": " + e.text())
}

func (e *graphError) isThrottle() bool {
	return slices.Contains([]int{4, 17, 32, 341, 613}, e.Code) || 80000 <= e.Code && e.Code <= 80014
}

// isSetup reports whether every event would fail alike, for the token, the
// app's permissions, the pixel or the path.
func (e *graphError) isSetup() bool {
	if e.Code == codeInvalidParameter {
		return e.Subcode == subcodeNoSuchObject || strings.Contains(e.Message, "appsecret_proof")
	}
	return slices.Contains([]int{3, 10, 102, 104, 190, 803, 2500, 2635}, e.Code) || 200 <= e.Code && e.Code <= 299
}

func (e *graphError) codes() string {
	if e.Subcode == 0 {
		return fmt.Sprintf("code %d", e.Code)
	}
	return fmt.Sprintf("code %d, subcode %d", e.Code, e.Subcode)
}

func (e *graphError) text() string {
	parts := slices.DeleteFunc([]string{e.Message, e.UserTitle, e.UserMessage}, func(s string) bool { return s == "" })
	if e.TraceID != "" {
		parts = slices.Insert(parts, 0, "trace "+e.TraceID)
	}
	return strings.Join(parts, ": ")
}

// statedWait returns the longest wait that the headers of resp ask for, or zero.
func statedWait(resp *destination.Response) time.Duration {
	const maxMinutes = 24 * 60
	wait := resp.RetryAfter()
	var usage map[string][]struct {
		Minutes float64 `json:"estimated_time_to_regain_access"`
	}
	if json.Unmarshal([]byte(resp.Header.Get("X-Business-Use-Case-Usage")), &usage) != nil {
		return wait
	}
	for _, useCases := range usage {
		for _, useCase := range useCases {
			wait = max(wait, time.Duration(min(useCase.Minutes, maxMinutes)*float64(time.Minute)))
		}
	}
	return wait
}
