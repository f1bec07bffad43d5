package config_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/config"
)

// typed lists, for a variable and a plain value, the ways people type it.
var typed = []struct{ name, plain, forms string }{
	{"APP_TRACK_REQUIRE_CONSENT", "true", `TRUE|Yes|on|1| true |"true"`},
	{"APP_CB_ENABLED", "false", "False|NO|off|0"},
	{"APP_CB_META_ON_OPEN", "drop", "Drop|DROP|'drop'"},
	{"APP_CB_META_ON_OPEN", "requeue", "Re-queue"},
	{"APP_CB_META_COOLDOWN_SECONDS", "90", "90.0|90,0|+90|090|90s|90 S|90 seconds|90 secs|1.5m|1,5 min|1m30s|90000ms"},
	{"APP_CB_META_COOLDOWN_SECONDS", "0.25", ".25|0,25|0,250|250ms|250 ms"},
	{"APP_CB_META_COOLDOWN_SECONDS", "1.234", "1.234s"},
	{"APP_META_MAX_AGE_SECONDS", "259200", "3d|3 days|72h|259_200|259 200"},
	{"APP_CB_META_SLOW_CALL_SECONDS", "0", "off|0s|No"},
	{"APP_CB_META_COOLDOWN_MULTIPLIER", "2.5", "2,5|2.50|2.5x|×2.5"},
	{"APP_CB_META_FAILURE_RATE", "50%", "50|50 %|50,0"},
	{"APP_CB_META_FAILURE_RATE", "0.5%", "0,5%"},
	{"APP_META_BATCH_SIZE", "1000", "1,000|1 000|1_000|1'000|1000.0"},
	{"APP_META_RATE_PER_SECOND", "0.5", "0,5|0.5/s"},
	{"APP_DEFERRED_TASK_MAX_QUEUE_MB", "1024", "1024MB|1024 MiB|1GB|1g"},
	{"APP_CB_META_FAILURE_STATUS_CODES", "429,500-599", "5xx, 429|429;5XX|[429, 500-599, 503]"},
	{"APP_TRACK_TRUSTED_PROXIES", "10.0.0.0/8,::1/128", "10.1.2.3/8, ::1|10.0.0.0/8 ::1,"},
	{"APP_TRACK_DEFAULT_COUNTRY", "GR", "gr|GRC"},
	{"APP_TRACK_DEFAULT_COUNTRY", "GB", "UK"},
	{"APP_META_URL", "https://m.example/a", "https://m.example/a/|HTTPS://m.example/a//"},
	{"APP_DEFERRED_TASK_REDIS_URL", "redis://cache:6379", `"redis://cache:6379"| redis://cache:6379 `},
	{"APP_WORKER_ADDR", "127.0.0.1:9000", "9000|http://127.0.0.1:9000/"},
	{"APP_LOG_LEVEL", "warn", "WARNING"},
}

func TestValuesAreReadAsPeopleTypeThem(t *testing.T) {
	for _, c := range typed {
		for form := range strings.SplitSeq(c.plain+"|"+c.forms, "|") {
			assert.Equal(t, c.plain, variable(t, load(t, c.name+"="+form), c.name).Value, "%s=%s", c.name, form)
		}
	}
}

func TestWrongAndAmbiguousValuesNameTheCause(t *testing.T) {
	for _, c := range []struct{ name, cause, forms string }{
		{"APP_META_TIMEOUT_SECONDS", "must be a time", "0|-1s|-1|abc|NaN|Inf|1e3|0x10|5 weeks|1us|0.0001|99999d|1.2.3"},
		{"APP_META_TIMEOUT_SECONDS", "thousands or a fraction", "1,500|1,500s"},
		{"APP_CB_META_THRESHOLD", "whole number", "0|-3|2.5|2,5|three|3s|99999999999999999999"},
		{"APP_CB_META_THRESHOLD", "thousands or a fraction", "1.000"},
		{"APP_CB_META_THRESHOLD", "invisible", "3\u200b|3\n4|3\xff"},
		{"APP_CB_META_COOLDOWN_MULTIPLIER", "from 1 to", "0.5|0|twice"},
		{"APP_CB_META_FAILURE_RATE", "share or a percentage", "0.5|0,5|1.0"},
		{"APP_CB_META_FAILURE_RATE", "up to 100", "0|101|150%"},
		{"APP_META_RATE_PER_SECOND", "empty for no limit", "0|60/min"},
		{"APP_DEFERRED_TASK_MAX_QUEUE_MB", "megabytes", "0|5kb|1.5"},
		{"APP_CB_META_FAILURE_STATUS_CODES", "HTTP statuses", "99|600|504-500|6xx|,|500-"},
		{"APP_TRACK_TRUSTED_PROXIES", "CIDR", "*|10.0.0.0/33|proxy.example"},
		{"APP_TRACK_DEFAULT_COUNTRY", "two-letter", "Greece|030|EU|XX"},
		{"APP_META_URL", "https://", "m.example|ftp://m.example|https://"},
		{"APP_META_PIXEL_ID", "digits", "1.23457E+14"},
		{"APP_DEFERRED_TASK_NAMESPACE", "letters", "{shop}|my shop"},
		{"APP_CB_STORE_TABLE", "letters", "a;b|1st"},
		{"APP_CB_STORE_URL", "must name the master", "redis+sentinel://a"},
		{"APP_WORKER_ADDR", "HOST:PORT", "localhost|:70000"},
	} {
		for form := range strings.SplitSeq(c.forms, "|") {
			assert.Contains(t, problems(t, c.name+"="+form)[c.name], c.cause, "%s=%s", c.name, form)
		}
	}
}

// FuzzValue holds that no value causes a panic, and that what is shown for one
// reads back as itself.
func FuzzValue(f *testing.F) {
	for i, c := range typed {
		first, _, _ := strings.Cut(c.forms, "|")
		f.Add(uint8(i), first)
	}
	f.Fuzz(func(t *testing.T, i uint8, value string) {
		name := typed[int(i)%len(typed)].name
		w, err := config.LoadWorker(map[string]string{name: value, "APP_META_ENABLED": "false"})
		if err != nil {
			require.ErrorContains(t, err, name)
			return
		}
		if v := variable(t, w, name); v.Source != "" && v.Value != "" && !v.Secret {
			require.Equal(t, v.Value, variable(t, load(t, name+"="+v.Value), name).Value)
		}
	})
}
