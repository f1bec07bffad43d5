package envconfig

import (
	"cmp"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// The types of this file read numbers as people type them. Each String gives
// the plain form, which reads back as the same value.

var (
	plainNumber = regexp.MustCompile(`^\+?(\d+[.,]?\d*|[.,]\d+)$`)
	grouped     = regexp.MustCompile(`^[1-9]\d{0,2}([,_'’\pZ]\d{3})+$`)
	twoReadings = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	notDigit    = regexp.MustCompile(`\D`)
)

var errAmbiguous = errors.New("could mean thousands or a fraction: write it as 1500 or 1.5")

// decimal reads a number that is not negative, with a decimal point or comma.
// For any other text it returns invalid.
func decimal(s string, invalid error) (float64, error) {
	switch {
	case twoReadings.MatchString(s) && strings.Contains(s, ","):
		return 0, errAmbiguous
	case grouped.MatchString(s):
		s = notDigit.ReplaceAllString(s, "")
	case !plainNumber.MatchString(s):
		return 0, invalid
	}
	n, err := strconv.ParseFloat(strings.Replace(s, ",", ".", 1), 64)
	if err != nil {
		return 0, invalid
	}
	return n, nil
}

func formatDecimal(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }

// A count is a whole number above zero.
type count int

var errCount = errors.New("must be a whole number from 1 to 1000000000")

func (c *count) UnmarshalText(text []byte) error {
	s := string(text)
	if grouped.MatchString(s) { // no count is written with three decimals
		s = notDigit.ReplaceAllString(s, "")
	} else if twoReadings.MatchString(s) {
		return errAmbiguous
	}
	n, err := decimal(s, errCount)
	if err != nil || n < 1 || n > 1e9 || n != float64(int(n)) {
		return errCount
	}
	*c = count(n)
	return nil
}

// megabytes is a count of MiB, with or without its unit.
type megabytes count

func (m *megabytes) UnmarshalText(text []byte) error {
	number, unit := cutUnit(string(text))
	scale := map[string]int64{"": 1, "m": 1, "mb": 1, "mib": 1, "g": 1024, "gb": 1024, "gib": 1024}[unit]
	var n count
	if n.UnmarshalText([]byte(number)) != nil || scale == 0 || int64(n)*scale > 1e9 {
		return errors.New("must be a whole number of megabytes above 0, such as 2048 or 2GB")
	}
	*m = megabytes(int64(n) * scale)
	return nil
}

// A multiplier is a factor of 1 or more.
type multiplier float64

var errMultiplier = errors.New("must be a number from 1 to 1000, such as 2 or 1.5")

func (m *multiplier) UnmarshalText(text []byte) error {
	n, err := decimal(strings.Trim(string(text), "xX× "), errMultiplier)
	if err == nil && (n < 1 || n > 1000) {
		return errMultiplier
	}
	*m = multiplier(n)
	return err
}

// A percent is a share above 0 and up to 100.
type percent float64

var errPercent = errors.New("must be a percentage above 0 and up to 100, such as 50")

func (p *percent) UnmarshalText(text []byte) error {
	s, marked := strings.CutSuffix(string(text), "%")
	n, err := decimal(strings.TrimSpace(s), errPercent)
	switch {
	case err != nil:
		return err
	case n <= 0 || n > 100:
		return errPercent
	case !marked && n <= 1 && strings.ContainsAny(s, ".,"):
		return errors.New("could be a share or a percentage: write 50 for half, or 0.5% for one in 200")
	}
	*p = percent(n)
	return nil
}

func (p percent) String() string { return formatDecimal(float64(p)) + "%" }

// A rate is a number of calls a second.
type rate float64

var errRate = errors.New("must be a number above 0, or empty for no limit")

func (r *rate) UnmarshalText(text []byte) error {
	n, err := decimal(strings.TrimSuffix(string(text), "/s"), errRate)
	if err == nil && n == 0 {
		return errRate
	}
	*r = rate(n)
	return err
}

func (r rate) String() string { return formatDecimal(float64(r)) }

// Seconds is a time above zero: a number of seconds, or one with a unit.
type Seconds time.Duration

const (
	day     = 24 * time.Hour
	longest = 3650 * day
)

var (
	errSeconds = errors.New("must be a time from 1 ms to 10 years: seconds, such as 30 or 0.25, or a number with a unit, such as 250ms, 5m or 3d")

	timeUnits = map[string]time.Duration{
		"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond,
		"": time.Second, "s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": day, "day": day,
	}
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Seconds) UnmarshalText(text []byte) error {
	d, err := duration(string(text))
	if err == nil && d < time.Millisecond {
		return errSeconds
	}
	*s = Seconds(d)
	return err
}

func (s Seconds) String() string { return formatDecimal(time.Duration(s).Seconds()) }

// SecondsOrOff is like Seconds, and takes 0 and off for none.
type SecondsOrOff time.Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *SecondsOrOff) UnmarshalText(text []byte) error {
	var t Toggle
	if d, err := duration(string(text)); err == nil && d == 0 || t.UnmarshalText(text) == nil && t == Off {
		*s = 0
		return nil
	}
	return (*Seconds)(s).UnmarshalText(text)
}

func (s SecondsOrOff) String() string { return Seconds(s).String() }

// linger is like SecondsOrOff, but off is negative, since zero leaves the choice to the service's code.
type linger time.Duration

func (l *linger) UnmarshalText(text []byte) error {
	var s SecondsOrOff
	err := s.UnmarshalText(text)
	*l = cmp.Or(linger(s), -1)
	return err
}

func (l linger) String() string { return Seconds(max(l, 0)).String() }

func duration(s string) (time.Duration, error) {
	number, name := cutUnit(s)
	unit, ok := timeUnits[name]
	if !ok {
		unit, ok = timeUnits[strings.TrimSuffix(name, "s")]
	}
	n, err := decimal(number, errSeconds)
	if compound, parseErr := time.ParseDuration(strings.ToLower(s)); errors.Is(err, errSeconds) && parseErr == nil {
		n, unit, err = compound.Seconds(), time.Second, nil // such as 1h30m
	}
	if err != nil {
		return 0, err
	}
	if !ok || n < 0 || n*float64(unit) > float64(longest) {
		return 0, errSeconds
	}
	return time.Duration(n*float64(unit) + 0.5), nil
}

// cutUnit splits the letters from the end of s, and puts them in lower case.
func cutUnit(s string) (number, unit string) {
	s = strings.ToLower(s)
	number = strings.TrimRight(s, "abcdefghijklmnopqrstuvwxyz")
	return strings.TrimSpace(number), s[len(number):]
}

// OrDefault is for a field whose zero selects the usual time, and which a negative time turns off.
func (s SecondsOrOff) OrDefault(usual time.Duration) time.Duration {
	if time.Duration(s) == usual {
		return 0
	}
	return cmp.Or(time.Duration(s), -1)
}
