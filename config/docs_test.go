package config

import (
	"maps"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/all"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/envname"
)

const appPrefix, breakerPrefix, defaultName = "APP_", "APP_CB_", "DEFAULT"

// declared returns every variable with its default as worker check shows it.
// Those that each service has stand once, with service for <S>.
func declared(t *testing.T, breakerName, service string) map[string]string {
	t.Helper()
	vars := map[string]string{}
	for _, v := range vendors {
		vars[envname.Prefix(v.service)+"ENABLED"] = "false" // keeps its defaults on the list
	}
	for _, f := range all.Destinations() {
		vars[envname.Prefix(f.Name)+"ENABLED"] = "false"
	}
	w, err := LoadWorker(vars)
	require.NoError(t, err)
	listed := map[string]string{}
	for _, v := range w.Variables {
		listed[v.Name] = v.Value
	}
	for name, value := range maps.Clone(listed) {
		if key, ok := strings.CutPrefix(name, breakerPrefix+defaultName+"_"); ok {
			delete(listed, name)
			for enabled := range vars {
				delete(listed, breakerPrefix+strings.TrimSuffix(strings.TrimPrefix(enabled, appPrefix), "ENABLED")+key)
			}
			listed[breakerPrefix+breakerName+"_"+key] = value
		}
	}
	for _, v := range ofEveryService(t) {
		for enabled := range vars {
			delete(listed, strings.TrimSuffix(enabled, "ENABLED")+v.Name)
		}
		listed[appPrefix+service+"_"+v.Name] = v.Value
	}
	return listed
}

// ofEveryService returns the variables APP_<S>_*, without that prefix.
func ofEveryService(t *testing.T) (variables []envconfig.Variable) {
	t.Helper()
	l := envconfig.NewLoader(nil)
	_, err := l.Load(func(*envconfig.Config) {
		l.Service("s")
		envconfig.Read[eventVars](l, "APP_S_")
	})
	require.NoError(t, err)
	for _, v := range l.Variables {
		if key, ok := strings.CutPrefix(v.Name, "APP_S_"); ok {
			variables = append(variables, envconfig.Variable{Name: key, Value: v.Value})
		}
	}
	return variables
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
	// A variable is a table's row, or stands alone on a line if it has no default.
	const entry = "(?m)^(?:\\| `)?([A-Z][A-Z0-9_<>]+)(?:` \\|([^|]*)\\||$)"
	assert.Equal(t, declared(t, "<S>", "<S>"), pairs(t, "../docs/settings.md", entry))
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
