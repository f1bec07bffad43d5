package matomo

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/runner"
)

type answer struct {
	Status  string `json:"status"`
	Tracked int    `json:"tracked"`
	Invalid int    `json:"invalid"`
}

// readAnswer returns how many of the entries sent were invalid, given that all
// the others were taken, or else the runner's answer for the whole batch.
func readAnswer(resp *destination.Response, sent int) (invalid int, err error) {
	a := parseAnswer(resp.Body)
	switch {
	case a.Status == "error" && (resp.OK() || resp.Status == http.StatusInternalServerError):
		// The batch was rolled back, whatever the counts say.
		return 0, runner.Failed(resp.Describe(
			"batch failed: the database is down, an entry is fatal, a token is required, or wrong tokens have locked this address out", ""))
	case !resp.OK() && (a.Status == "error" || bytes.HasPrefix(resp.Body, []byte("GIF8"))):
		return 0, resp.Err("")
	case !resp.OK():
		return 0, resp.ForeignErr("")
	case bytes.HasPrefix(resp.Body, []byte("GIF8")), resp.Status == http.StatusNoContent:
		// QueuedTracking has taken the batch, and gives no counts.
		return 0, nil
	case a.Status != "success":
		return 0, runner.Unsure(resp.Describe("the answer is not that of Matomo's bulk tracking", ""))
	case a.Tracked == 0 && a.Invalid == 0:
		return 0, runner.Failed(resp.Describe("nothing was tracked: Matomo is not recording", ""))
	case a.Tracked < 0 || a.Invalid < 0 || a.Tracked+a.Invalid != sent:
		return 0, runner.Unsure(resp.Describe(
			fmt.Sprintf("%d tracked and %d invalid, of %d sent", a.Tracked, a.Invalid, sent), ""))
	}
	return a.Invalid, nil
}

// parseAnswer returns the zero answer if body holds none. It looks past PHP's
// warnings: to miss a success behind them would store the batch again and again.
func parseAnswer(body []byte) answer {
	var a answer
	start := max(bytes.LastIndex(body, []byte(`{"status"`)), 0)
	if json.NewDecoder(bytes.NewReader(body[start:])).Decode(&a) != nil {
		return answer{}
	}
	return a
}
