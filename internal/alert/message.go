package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
)

const postTimeout = 5 * time.Second

// The states of a message.
const (
	firing   = "firing"
	resolved = "resolved"
	test     = "test"
)

// A message is the body of a post. Its JSON is a published format.
type message struct {
	// Text is in the markup of Slack and Mattermost. The other fields are plain.
	Text      string `json:"text"`
	State     string `json:"state"`
	Namespace string `json:"namespace"`
	problem.Problem
}

// inert keeps text from mentioning anyone, and from ending a block of code. Slack reads <!channel>,
// and Mattermost also a bare @channel, which a zero-width space breaks.
var inert = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", "@", "@\u200b", "`", "'").Replace

func sender(namespace string) string {
	if namespace == "" {
		return "Postlude"
	}
	return "Postlude (" + inert(namespace) + ")"
}

// describe words a record for people.
func describe(r record, namespace string) message {
	title := inert(strings.TrimPrefix(r.Service+": "+strings.ReplaceAll(r.Code, "_", " "), ": "))
	if r.Resolved {
		return message{fmt.Sprintf("%s: resolved: %s", sender(namespace), title), resolved, namespace, r.Problem}
	}
	urgency := "an outage goes on"
	if r.NeedsAction {
		urgency = "needs action"
	}
	// The message may quote a vendor. In a block of code, its links and headings stay text.
	text := fmt.Sprintf("%s: %s: %s\n```\n%s\n```\n%s", sender(namespace), urgency, title, inert(r.Message), inert(r.Fix))
	if r.Flapping {
		text += fmt.Sprintf("\nIt has come back, so it counts as resolved only after %.0f minutes without it.", calmFor.Minutes())
	}
	return message{text, firing, namespace, r.Problem}
}

// Test posts a message that says it is a test. The error does not quote the URL.
func Test(ctx context.Context, to, namespace string) error {
	return post(ctx, to, message{Text: sender(namespace) + ": this is a test. Alerts will arrive here.", State: test, Namespace: namespace})
}

// A redirect would turn the post into a GET, whose 200 delivers nothing.
var client = &http.Client{Timeout: postTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func post(ctx context.Context, to string, m message) error {
	body, _ := json.Marshal(m) // It cannot fail for this type.
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	request.Header.Set("Content-Type", "application/json")
	request.Close = true // Posts are rare, and an idle connection would outlive the app.
	answer, err := client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	defer answer.Body.Close()
	if answer.StatusCode/100 != 2 {
		return fmt.Errorf("HTTP %d", answer.StatusCode)
	}
	return nil
}

func withoutURL(err error) error {
	if quoting, ok := errors.AsType[*url.Error](err); ok {
		return quoting.Err
	}
	return err
}
