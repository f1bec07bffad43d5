// Package jsontime reads a time in the forms in which shops write one in JSON.
package jsontime

import (
	"cmp"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

const timeForms = "write it as 2026-12-21T10:00:00Z, with an offset such as +02:00, or as Unix seconds"

// isoTime matches what databases and PHP make of ISO 8601: date, hours and
// minutes, seconds, UTC, and the offset's hours and minutes.
var isoTime = regexp.MustCompile(`(?i)^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:[.,]\d+)?)? ?(?:(Z|UTC|GMT)|([+-]\d\d):?(\d\d)?)?)?$`)

// Parse returns the time, or the rest of a sentence that starts with the field's name.
func Parse(v gjson.Result) (t time.Time, problem string) {
	if v.IsObject() {
		return phpTime(v.Get("date").Str, v.Get("timezone").Str)
	}
	return parseTime(strings.TrimSpace(v.String()))
}

func parseTime(s string) (t time.Time, problem string) {
	if t, err := time.Parse(time.RFC3339, s); err == nil {
		return t, ""
	}
	if n, err := strconv.ParseFloat(s, 64); err == nil {
		return unixTime(n)
	}
	layout := time.RFC1123Z
	if m := isoTime.FindStringSubmatch(s); m != nil {
		date, minute, seconds, utc, hours, minutes := m[1], m[2], m[3], m[4], m[5], m[6]
		if utc == "" && hours == "" {
			return time.Time{}, "has no time zone; " + timeForms
		}
		layout = time.RFC3339
		s = date + "T" + minute + cmp.Or(seconds, ":00") + cmp.Or(hours, "+00") + ":" + cmp.Or(minutes, "00")
	} else if rest, ok := strings.CutSuffix(s, " GMT"); ok {
		s = rest + " +0000"
	}
	t, err := time.Parse(layout, s)
	if err != nil {
		return time.Time{}, "is not a date and time with a zone; " + timeForms
	}
	return t, ""
}

// unixTime tells seconds from milliseconds by size. Between and beyond the two
// ranges lie a spreadsheet's day numbers, 20261221100000 and microseconds.
func unixTime(n float64) (t time.Time, problem string) {
	switch {
	case 1e8 <= n && n < 1e10:
		return time.UnixMicro(int64(math.Round(n * 1e6))).UTC(), ""
	case 1e12 <= n && n < 1e13:
		return time.UnixMicro(int64(math.Round(n * 1e3))).UTC(), ""
	}
	return time.Time{}, "is a number, but neither Unix seconds nor milliseconds; " + timeForms
}

// phpTime reads the two fields that json_encode makes of a DateTime.
func phpTime(date, zone string) (t time.Time, problem string) {
	if t, problem = parseTime(date + zone); problem == "" && zone != "" {
		return t, ""
	}
	// An abbreviation such as CET would be read with summer time, unlike in PHP.
	if location, err := time.LoadLocation(zone); err == nil && strings.Contains(zone, "/") {
		if t, err := time.ParseInLocation(time.DateTime, date, location); err == nil {
			return t, ""
		}
	}
	return time.Time{}, "is not a date and time in a known zone; " + timeForms
}
