package config

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/all"
)

// declared returns every variable with its default as worker check shows it.
// Those that each service has stand once, with service for <S>.
func declared(t *testing.T, breakerName, service string) map[string]string {
	t.Helper()
	vars := map[string]string{}
	for _, v := range vendors {
		vars[appPrefix+capitals(v.service)+"_ENABLED"] = "false" // keeps its defaults on the list
	}
	for _, f := range all.Destinations() {
		vars[appPrefix+capitals(f.Name)+"_ENABLED"] = "false"
	}
	w, err := LoadWorker(vars)
	require.NoError(t, err)
	listed := map[string]string{}
	for _, v := range w.Variables {
		listed[v.Name] = v.Value
	}
	for name := range vars {
		s := strings.TrimSuffix(strings.TrimPrefix(name, appPrefix), "ENABLED")
		for _, f := range fieldsOf[breakerVars]() {
			delete(listed, breakerPrefix+s+f.key)
		}
		for _, f := range slices.Concat(fieldsOf[laneVars](), fieldsOf[eventVars]()) {
			delete(listed, appPrefix+s+f.key)
		}
	}
	for _, f := range fieldsOf[breakerVars]() {
		value := listed[breakerPrefix+defaultName+"_"+f.key]
		delete(listed, breakerPrefix+defaultName+"_"+f.key)
		listed[breakerPrefix+breakerName+"_"+f.key] = value
	}
	for _, f := range slices.Concat(fieldsOf[laneVars](), fieldsOf[eventVars]()) {
		listed[appPrefix+service+"_"+f.key] = f.Tag.Get("unset")
	}
	return listed
}

// pairs returns the two groups of each match of pattern in a file.
func pairs(t *testing.T, path, pattern string) map[string]string {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	found := map[string]string{}
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1) {
		assert.NotContains(t, found, m[1], "listed twice")
		found[m[1]] = strings.TrimSpace(strings.ReplaceAll(m[2], "`", ""))
	}
	return found
}

func TestTheReferenceListsEveryVariableWithItsDefault(t *testing.T) {
	assert.Equal(t, declared(t, "<S>", "<S>"), pairs(t, "../docs/settings.md", "(?m)^\\| `([A-Z][A-Z0-9_<>]+)` \\|([^|]*)\\|"))
}

func TestTheExampleFileListsEveryVariableWithAValueThatChangesNothing(t *testing.T) {
	example := pairs(t, "../.env.example", `(?m)^#?([A-Z0-9_]+)=(.*)$`)
	for name, value := range declared(t, defaultName, "META") {
		if assert.Contains(t, example, name) && example[name] != "" {
			assert.Equal(t, value, example[name], name)
		}
	}
	assert.Len(t, example, len(declared(t, defaultName, "META")))

	w, err := LoadWorker(example)
	require.NoError(t, err)
	assert.Empty(t, w.Warnings)
}
