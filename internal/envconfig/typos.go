package envconfig

import (
	"maps"
	"slices"
	"strings"
)

// A setting is the name of a variable, in two parts.
type setting struct{ prefix, key string }

func (s setting) name() string { return s.prefix + s.key }

// warnOfTypos looks at the variables that are not among the fixed settings.
// The environment is shared with the application, so outside the two prefixes
// that are ours alone, only a near miss draws a warning.
func (l *Loader) warnOfTypos(fixed []setting, vendors []string) {
	for _, name := range slices.Sorted(maps.Keys(l.Vars)) {
		if !strings.HasPrefix(capitals(name), appPrefix) || len(name) > 200 || has(fixed, name) {
			continue
		}
		valid := has(l.settings, name)
		likely := likelyName(name, valid, slices.Concat(fixed, l.services.settingsNear(capitals(name))), vendors)
		switch {
		case likely != "" && valid:
			l.Warn(name, "is taken for a setting of a service of your own: did you mean %s?", likely)
		case likely != "":
			l.Warn(name, "is not a setting: did you mean %s?", likely)
		case !valid && (strings.HasPrefix(name, breakerPrefix) || strings.HasPrefix(name, runnerPrefix)):
			l.Warn(name, "is not a setting, and is ignored")
		}
	}
}

func has(settings []setting, name string) bool {
	return slices.ContainsFunc(settings, func(s setting) bool { return s.name() == name })
}

// likelyName returns the variable that was probably meant by name, or "". A
// valid name, the setting of some service, needs better evidence.
func likelyName(name string, valid bool, candidates []setting, vendors []string) string {
	if name != capitals(name) && has(candidates, capitals(name)) {
		return capitals(name)
	}
	name = capitals(name)
	for _, c := range candidates {
		if got, want := differingWords(name, c.name()); misspelt(strings.Join(got, ""), strings.Join(want, "")) {
			return c.name()
		}
	}
	for _, c := range candidates {
		got, want := differingWords(name, c.name())
		if len(got)+len(want) != 1 { // one word too many or too few
			continue
		}
		word, missing := slices.Concat(got, want)[0], len(want) == 1
		switch {
		case missing && slices.Contains(oftenLeftOut, word),
			!valid && (missing || word == "SECONDS") && strings.HasPrefix(name, c.prefix),
			!valid && word == "CB" && slices.ContainsFunc(vendors, func(v string) bool { return strings.Contains(name, "_"+v+"_") }):
			return c.name()
		}
	}
	return ""
}

// oftenLeftOut holds the words of a prefix that people forget.
var oftenLeftOut = []string{"DEFAULT", "TASK", "PROJECT", "AI"}

// differingWords returns a and b without the words they share at either end.
func differingWords(a, b string) (x, y []string) {
	x, y = strings.Split(a, "_"), strings.Split(b, "_")
	for len(x) > 0 && len(y) > 0 && x[0] == y[0] {
		x, y = x[1:], y[1:]
	}
	for len(x) > 0 && len(y) > 0 && x[len(x)-1] == y[len(y)-1] {
		x, y = x[:len(x)-1], y[:len(y)-1]
	}
	return x, y
}

// misspelt reports whether got is a slip for want. A different first letter or
// an added digit makes another word: BETA and META2 are not META.
func misspelt(got, want string) bool {
	if len(got) < 2 || len(want) < 3 || got[0] != want[0] && got[0] != want[1] || strings.ContainsAny(got, "0123456789") {
		return false
	}
	allowed := 1
	if len(want) > 7 {
		allowed = 2
	}
	return distance(got, want) <= allowed
}

// distance counts the insertions, deletions, replacements and swaps of
// neighbours that turn a into b.
func distance(a, b string) int {
	var before []int
	last := make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := range len(a) {
		row := make([]int, len(b)+1)
		row[0] = i + 1
		for j := range len(b) {
			replace := last[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, last[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], before[j-1]+1)
			}
		}
		before, last = last, row
	}
	return last[len(b)]
}
