package event

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// value is a JSON value at a known place in an event. Its methods read it as one
// kind of thing; where they cannot, they record why and return the zero value.
type value struct {
	gjson.Result
	parent, name string
	*document
}

// document is what the values of one event share.
type document struct {
	problems problems
	changed  changes
	// wholeUnits says that the event's currency has no decimals.
	wholeUnits bool
}

var listIndex = regexp.MustCompile(`\[\d+]`)

func (v value) change(reason string) { v.changed.add(listIndex.ReplaceAllString(v.path(), ""), reason) }

func (v value) path() string {
	if v.parent == "" || v.name == "" {
		return v.parent + v.name
	}
	return v.parent + "." + v.name
}

func (v value) fail(problem string) { v.problems.add(v.path(), problem) }

var fieldName = regexp.MustCompile(`^[\pL_$][\pL\pN_ -]{0,39}$`)

func (v value) unknown() {
	if !fieldName.MatchString(v.name) {
		// A key such as an e-mail address must not be echoed.
		v.problems.add(v.parent, "has an unknown field")
		return
	}
	v.fail("is not a known field")
}

// absent reports whether v is one of the ways in which PHP and spreadsheets
// say "nothing".
func (v value) absent() bool {
	return v.Type == gjson.Null || v.Type == gjson.False || v.Type == gjson.String && strings.TrimSpace(v.Str) == ""
}

// isObject reports whether v is an object. Anything else is a problem, unless it
// is absent or the [] that PHP makes of an empty array.
func (v value) isObject() bool {
	if v.IsObject() {
		return true
	}
	if !v.absent() && (!v.IsArray() || v.Get("0").Exists()) {
		v.fail("must be an object")
	}
	return false
}

// fields calls read for each member of an object, with its name in lower case.
func (v value) fields(read func(name string, v value)) {
	if !v.isObject() {
		return
	}
	path, seen := v.path(), make([]string, 0, 16)
	v.ForEach(func(key, member gjson.Result) bool {
		name := strings.ToLower(strings.TrimSpace(key.Str))
		field := value{Result: member, parent: path, name: name, document: v.document}
		if slices.Contains(seen, name) && fieldName.MatchString(name) {
			field.fail("is given twice")
		} else {
			seen = append(seen, name)
			read(name, field)
		}
		return len(v.problems) < maxProblems
	})
}

// each calls read for each element of a list of at most limit. An object is a list too if its
// keys are numbers, as PHP writes an array with gaps, or if its members are objects.
func (v value) each(limit int, read func(value)) {
	const notList = "must be a list"
	if v.Type != gjson.JSON {
		v.fail(notList)
		return
	}
	path, i := v.path(), 0
	v.ForEach(func(key, element gjson.Result) bool {
		switch {
		case key.Type == gjson.String && !isDigits(key.Str) && !element.IsObject():
			v.fail(notList)
			return false
		case i == limit:
			v.fail(tooMany(limit))
			return false
		}
		read(value{Result: element, parent: path + "[" + strconv.Itoa(i) + "]", document: v.document})
		i++
		return true
	})
}

// text returns a string as it is, and a number as it was written.
func (v value) text() string {
	switch v.Type {
	case gjson.Null, gjson.False:
		return ""
	case gjson.Number:
		return v.Raw
	case gjson.String:
		if utf8.ValidString(v.Str) {
			return v.Str
		}
		v.fail("is not valid UTF-8; convert the text from its code page, or save the file as UTF-8")
	default:
		v.fail("must be text")
	}
	return ""
}

// digits is text for what is no quantity, though it may be written as a number:
// 1042.0 is "1042".
func (v value) digits() string {
	if whole, fraction, _ := strings.Cut(v.Raw, "."); v.Type == gjson.Number && strings.Trim(fraction, "0") == "" {
		return whole
	}
	return v.text()
}

func (v value) id() string {
	if v.Type == gjson.Number && strings.ContainsAny(v.Raw, "eE") {
		v.fail("is a number with an exponent, which may have lost digits; write it as text")
		return ""
	}
	return strings.TrimSpace(v.digits())
}

var (
	plainNumber     = regexp.MustCompile(`^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$`)
	ambiguousNumber = regexp.MustCompile(`^-?[1-9]\d{0,2},\d{3}$`)
	groupedNumber   = regexp.MustCompile(`^-?[1-9]\d{0,2}([,'’\p{Zs}]\d{3})+(\.\d+)?$`)
	indianNumber    = regexp.MustCompile(`^-?[1-9]\d?(,\d{2})+,\d{3}(\.\d+)?$`)
	pointedNumber   = regexp.MustCompile(`^-?[1-9]\d{0,2}(\.\d{3})+$`)
	commaNumber     = regexp.MustCompile(`^-?(\d+|[1-9]\d{0,2}([.'’\p{Zs}]\d{3})+),\d+$`)
)

// number also reads a string that can mean only one number, such as "59,90" or
// "1,234.50". It reports whether there was a value.
func (v value) number() (float64, bool) {
	if v.Type == gjson.Number {
		return v.Num, true
	}
	if v.absent() {
		return 0, false
	}
	s := strings.TrimSpace(v.Str)
	switch {
	case plainNumber.MatchString(s):
	case ambiguousNumber.MatchString(s):
		v.fail("is ambiguous: its comma may mark thousands or decimals; write it as 1234 or 1.234")
		return 0, false
	case groupedNumber.MatchString(s), indianNumber.MatchString(s):
		s = ungroup(s, '.')
	case commaNumber.MatchString(s), pointedNumber.MatchString(s):
		s = ungroup(s, ',')
	default:
		v.fail("must be a number such as 59.90, with no unit or currency sign")
		return 0, false
	}
	n, _ := strconv.ParseFloat(s, 64) // too large is ±Inf, which validate refuses
	return n, true
}

// amount is number for money. In a currency without decimals, a lone mark before
// three digits groups thousands, unless it is a point before 000: a database writes 12 that way too.
func (v value) amount() (float64, bool) {
	s := strings.TrimSpace(v.String())
	if v.Type == gjson.Number {
		s = v.Raw
	}
	switch pointed := v.wholeUnits && pointedNumber.MatchString(s) && strings.Count(s, ".") == 1; {
	case pointed && (v.Type == gjson.Number || strings.HasSuffix(s, ".000")):
		v.change(changeDoubtful)
	case pointed, v.wholeUnits && ambiguousNumber.MatchString(s):
		n, _ := strconv.ParseFloat(ungroup(s, 0), 64) // It has only digits.
		return n, true
	}
	return v.number()
}

// ungroup keeps the sign and the digits of s, and makes its decimal mark a point.
func ungroup(s string, mark rune) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == mark:
			return '.'
		case r == '-' || '0' <= r && r <= '9':
			return r
		}
		return -1
	}, s)
}

// quantity refuses a written 0, which the default would turn into 1.
func (v value) quantity() float64 {
	n, ok := v.number()
	if ok && !(n > 0 && n <= maxQuantity) {
		v.fail(badQuantity)
		return 0
	}
	if n != math.Trunc(n) {
		v.change(changeFractional)
	}
	return n
}

// choice reads a yes or a no. "" is a no, since that is PHP's false as a string.
func (v value) choice() *bool {
	if v.Type == gjson.Null {
		return nil
	}
	switch strings.ToLower(strings.TrimSpace(v.String())) {
	case "true", "1", "yes", "on", "granted":
		return new(true)
	case "false", "0", "no", "off", "denied", "":
		return new(false)
	}
	v.fail("must be true or false")
	return nil
}

func isDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
