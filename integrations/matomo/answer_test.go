package matomo

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

// exchange is a request to a real Matomo and its answer.
type exchange struct {
	Name     string
	SentAt   int64 `json:"sent_at"`
	Request  struct{ Method, Body string }
	Response struct {
		Status   int
		Encoding string `json:"content_encoding"`
		Body     string
		Image    []byte `json:"body_base64"`
	}
}

// batch returns entries like those of the recorded request, and its token.
func (x exchange) batch() (batch []entry, token string) {
	var body struct {
		Requests []json.RawMessage
		Token    string `json:"token_auth"`
	}
	_ = json.Unmarshal([]byte(x.Request.Body), &body) // some are broken on purpose
	for _, raw := range body.Requests {
		var text string
		_ = json.Unmarshal(raw, &text) // an object holds nothing that matters here
		params, _ := url.ParseQuery(strings.TrimPrefix(text, "?"))
		e := entry{Time: time.Now().UnixMicro(), Refusable: params.Has("ec_id") || cmp.Or(params.Get("idgoal"), "0") != "0"}
		if cdt, err := strconv.ParseInt(params.Get("cdt"), 10, 64); err == nil && cdt < x.SentAt {
			e.Time -= (x.SentAt - cdt) * 1e6
		}
		if params.Has("cip") || params.Has("country") {
			e.Privileged = "&cip=203.0.113.9"
		}
		batch = append(batch, e)
	}
	if len(batch) == 0 { // the client never sends none
		batch = []entry{{Time: time.Now().UnixMicro()}}
	}
	return batch, body.Token
}

// replay answers a batch as Matomo did, and a ping as it would with that token.
func (x exchange) replay(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if strings.Contains(string(body), "&ping=1") {
		if strings.Contains(string(body), `"token_auth":"f`) {
			_, _ = io.WriteString(w, `{"status":"success","tracked":0,"invalid":1}`)
		} else {
			_, _ = io.WriteString(w, `{"status":"success","tracked":1,"invalid":0}`)
		}
		return
	}
	if x.Response.Encoding != "" {
		w.Header().Set("Content-Encoding", x.Response.Encoding)
	}
	w.WriteHeader(x.Response.Status)
	_, _ = io.WriteString(w, x.Response.Body+string(x.Response.Image))
}

func TestEveryRecordedAnswerGetsItsVerdict(t *testing.T) {
	t.Parallel()
	type reading struct {
		verdict vendortest.Verdict
		invalid int
	}
	// All others are delivered, with none invalid.
	special := map[reading][]string{
		{vendortest.Delivered, 1}: {
			"invalid_in_middle_no_token", "invalid_in_middle_write_token", "invalid_in_middle_superuser_token", "unknown_site_in_middle",
			"unknown_goal", "event_blank_action", "duplicate_order_id", "duplicate_order_id_other_visitor", "queued_bypassed",
			"cdt_25h_no_token", // never sent: it becomes a dead letter first
		},
		// The token or the site was refused.
		{vendortest.Throttled, 0}: {
			"unknown_site_only", "missing_idsite", "cdt_25h_wrong_token", "cip_no_token", "cip_view_token", "cip_secure_only_superuser_token",
			"cip_token_in_url_only", "cip_bearer_header", "country_no_token", "country_no_token_existing_visit",
		},
		{vendortest.Failed, 0}: {
			"empty_object", "empty_list", "empty_list_superuser", "truncated_json", "entry_without_question_mark", "record_statistics_off", "database_down_empty_list",
			"ca_on_page_view", "ca_on_order", "ca_on_cart", "ca_on_goal", "ca_on_empty_search", "ca_on_event_without_action",
			"ca_on_page_view_send_image_0", "ca_on_search_site_search_off", "invalid_then_fatal", "huge_search_count", "fatal_entry_without_transaction",
			"bulk_auth_required_no_token", "locked_out_wrong_token", "locked_out_right_token", "database_down", "database_down_cold_cache",
		},
		{vendortest.Unsure, 0}:   {"entry_without_question_mark_shifts_indices", "lock_wait_timeout", "queued_empty_list"},
		{vendortest.Rejected, 0}: {"queued_cip_no_token_no_visitor_id"},
	}

	data, err := os.ReadFile("testdata/exchanges.json")
	require.NoError(t, err)
	var file struct{ Exchanges []exchange }
	require.NoError(t, json.Unmarshal(data, &file))
	bulk := slices.DeleteFunc(file.Exchanges, func(x exchange) bool { return x.Request.Method != http.MethodPost })
	require.Len(t, bulk, 125)

	for _, x := range bulk {
		t.Run(x.Name, func(t *testing.T) {
			t.Parallel()
			server := httptest.NewServer(http.HandlerFunc(x.replay))
			defer server.Close()
			batch, token := x.batch()
			var s sender
			require.NoError(t, s.configure(Config{URL: server.URL, SiteID: "1", TokenAuth: token}))
			defer s.http.Close()

			invalid, answer := s.send(t.Context(), batch)
			if x.Name == "cip_wrong_token" { // the only one with an answer for each entry
				assert.Zero(t, invalid)
				each, _ := errors.AsType[partialError](answer)
				assert.ErrorContains(t, runner.Each(each), "task 1 of 2: token refused")
				return
			}
			want := reading{verdict: vendortest.Delivered}
			for r, names := range special {
				if slices.Contains(names, x.Name) {
					want = r
				}
			}
			verdict, _ := vendortest.VerdictOf(t, answer)
			assert.Equal(t, want, reading{verdict, invalid}, "answer: %v", answer)
		})
	}
}

func TestAnswersThatWereNotRecorded(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		status int
		body   string
		want   vendortest.Verdict
	}{
		{200, "<b>Deprecated</b>: {x}<br>\n" + `{"status":"success","tracked":1,"invalid":0}` + "<b>Warning</b>", vendortest.Delivered},
		{200, `{ "tracked": 1, "invalid": 0, "status": "success" }`, vendortest.Delivered},
		{200, `{"status":"success","tracked":2,"invalid":-1}`, vendortest.Unsure},
		{200, `{"status":"error","tracked":1,"invalid":0}`, vendortest.Failed},
		{401, `{"status":"error","tracked":0,"invalid":0}`, vendortest.Failed},
		{429, `{"status":"error","tracked":0,"invalid":0}`, vendortest.Throttled},
		{503, "GIF89a", vendortest.Failed},
		{504, "<html>", vendortest.Unsure},
		{413, "<html>", vendortest.Rejected},
	} {
		var s sender
		require.NoError(t, s.configure(Config{URL: vendortest.Answering(t, tc.status, tc.body), SiteID: "1"}))
		_, answer := s.send(t.Context(), []entry{{Time: time.Now().UnixMicro()}})
		s.http.Close()
		verdict, _ := vendortest.VerdictOf(t, answer)
		assert.Equal(t, tc.want, verdict, "%+v", tc)
	}
}
