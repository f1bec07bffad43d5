package stream

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/internal/jsontime"
	"github.com/postlude-dev/postlude/runner"
)

// Task is a call that a shop defers to a service by its name.
type Task struct {
	Service string
	Payload json.RawMessage
	// Method and Path are for an HTTP service.
	Method, Path string
	// Key is that of [runner.Key], which Options holds too.
	Key string
	// Delay is that of [runner.After], which Options holds too.
	Delay   time.Duration
	Options []runner.Option
}

const (
	maxDelay      = 30 * 24 * time.Hour
	maxUniqueTime = 30 * 24 * time.Hour
	maxKeyBytes   = 256
)

// DecodeTask sets the entry's Task from data, and adds what is wrong with it to Problems.
func (e *Entry) DecodeTask(data []byte) {
	given := gjson.ParseBytes(data)
	if e.Task = new(Task); !json.Valid(data) || !given.IsObject() {
		e.Refuse("", "a task must be a JSON object")
		return
	}
	t, uniqueKey, uniqueFor := e.Task, "", 24*time.Hour
	add := func(option runner.Option) { t.Options = append(t.Options, option) }
	for key, value := range given.ForEach {
		f := taskField{e, key.Str, value}
		if value.Type == gjson.Null && f.name != "payload" {
			continue
		}
		switch f.name {
		case "service":
			t.Service = f.text()
		case "payload":
			t.Payload = json.RawMessage(value.Raw)
		case "method":
			t.Method = strings.ToUpper(f.text())
		case "path":
			t.Path = value.String()
		case "id":
			add(runner.ID(f.text()))
		case "priority":
			add(runner.Priority(int(f.number(-1e6, 1e6))))
		case "delay_seconds":
			t.Delay = f.seconds(maxDelay)
			add(runner.After(t.Delay))
		case "at":
			add(runner.At(f.time()))
		case "key":
			t.Key = f.text()
			add(runner.Key(t.Key))
		case "order_key":
			add(runner.InOrder(f.text()))
		case "unique_key":
			uniqueKey = f.text()
		case "unique_seconds":
			uniqueFor = f.seconds(maxUniqueTime)
		default:
			e.Refuse("", "a task has an unknown field; the known ones are service, payload, method, path, id, priority, "+
				"delay_seconds, at, key, order_key, unique_key and unique_seconds")
		}
	}
	add(runner.Unique(uniqueKey, uniqueFor))
	if given.Get("at").Type != gjson.Null && given.Get("delay_seconds").Type != gjson.Null {
		e.Refuse("at", "cannot be given along with delay_seconds")
	}
}

// CheckTask adds a problem if the task lacks a field, or has one that its service cannot take.
func (e *Entry) CheckTask(httpService bool) {
	switch t := e.Task; {
	case t.Payload == nil && t.Method != http.MethodGet && t.Method != http.MethodDelete:
		e.Refuse("payload", "is required")
	case !httpService && (t.Method != "" || t.Path != ""):
		e.Refuse("", "only a task of an HTTP service has a method or a path")
	}
}

// taskField reads one value. It adds a problem to its entry if the value is wrong.
type taskField struct {
	entry *Entry
	name  string
	value gjson.Result
}

func (f taskField) text() string {
	if f.value.Type != gjson.String && f.value.Type != gjson.Number || len(f.value.String()) > maxKeyBytes {
		f.entry.Refuse(f.name, "must be text of at most 256 bytes")
	}
	return f.value.String()
}

func (f taskField) number(least, most float64) float64 {
	n, err := strconv.ParseFloat(f.value.String(), 64)
	if inRange := n >= least && n <= most; err != nil || !inRange {
		f.entry.Refuse(f.name, fmt.Sprintf("must be a number from %.0f to %.0f", least, most))
		return 0
	}
	return n
}

func (f taskField) seconds(most time.Duration) time.Duration {
	return time.Duration(f.number(0, most.Seconds()) * float64(time.Second))
}

// time takes the forms that an event's time takes.
func (f taskField) time() time.Time {
	if f.value.Type == gjson.False || strings.TrimSpace(f.value.String()) == "" { // PHP's ways to write no value
		return time.Time{}
	}
	t, problem := jsontime.Parse(f.value)
	if problem != "" || time.Until(t) > maxDelay {
		f.entry.Refuse(f.name, "must be a time with a zone, or Unix seconds, at most 30 days ahead")
	}
	return t
}
