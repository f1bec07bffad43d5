package contract

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// mayImport says, for a folder and those below it, which of our folders its code
// may import. The longest match holds. A name that ends in "/" stands for a
// folder and all below it; a folder may always import what is below itself.
var mayImport = map[string][]string{
	"breaker":              {"breaker", "internal/storage/sqlerr"},
	"runner":               {"breaker", "internal/endpoint", "internal/envname", "internal/journal", "internal/reqctx", "internal/outbox/rowhead", "internal/plainjson", "internal/problem", "internal/smallsort", "internal/version", "runner/internal/", "internal/httpstatus"},
	"runner/redisqueue":    {"runner", "internal/problem", "runner/internal/backend", "runner/internal/syncx"},
	"runner/filequeue":     {"runner", "internal/problem", "runner/internal/backend", "runner/internal/bundle", "runner/internal/syncx", "internal/storage/sqlitefile"},
	"event":                {"internal/jsontime"},
	"runner/runnertest":    {"runner", "runner/internal/"},
	"core":                 {"breaker", "runner", "internal/envconfig", "internal/wiring"},
	"integrations":         {"runner", "breaker", "event", "destination", "integrations", "integrations/internal/", "internal/journal", "internal/reqctx", "internal/plainjson"},
	"integrations/sandbox": {"internal/envname"},
	"integrations/all":     {"destination", "integrations/"},
	// GA4 has only what an outside author has.
	"integrations/ga4":         {"runner", "event", "destination"},
	"integrations/httpservice": {"runner", "event", "destination", "breaker", "internal/endpoint", "internal/envname", "internal/httpstatus"},
	"config":                   {"breaker/", "runner", "event", "destination", "integrations/", "internal/"},
	".":                        {"breaker/", "runner/", "event", "destination", "integrations/", "config", "internal/"},
	"admin":                    {".", "breaker", "runner", "event", "config", "internal/"},
	"destination":              {"breaker", "runner", "event", "internal/credentials", "internal/settings", "internal/httpstatus"},
	"worker":                   {".", "admin", "breaker", "runner", "event", "config", "destination", "integrations/", "internal/", "tracing/", "clients/php"},
	"clients/php":              {},
	"tracing":                  {"tracing"},
}

// onlyIn names the one folder that may import a module or folder, programs and
// test support aside.
var onlyIn = map[string]string{
	"github.com/hibiken/asynq":       "runner/redisqueue",
	"go.opentelemetry.io":            "tracing",
	"github.com/jackc/pgx":           "",
	"github.com/go-sql-driver/mysql": "",
	module + "/integrations/sandbox": "worker",
}

func within(path, dir string) bool { return path == dir || strings.HasPrefix(path, dir+"/") }

func TestEachFolderImportsOnlyWhatItMay(t *testing.T) {
	t.Parallel()
	packages, err := list()
	require.NoError(t, err)
	require.Contains(t, packages, module+"/runner")
	for _, p := range packages {
		dir := folder(p.ImportPath)
		if dir == "" {
			continue
		}
		rule := ""
		for prefix := range mayImport {
			if within(dir, prefix) && len(prefix) > len(rule) {
				rule = prefix
			}
		}
		program := p.Name == "main" || within(dir, "examples")
		support := program || strings.HasSuffix(p.Name, "test") || p.Name == "testserver"
		require.True(t, rule != "" || program || within(dir, "internal") || len(p.Imports) == 0, "%s needs a rule", dir)

		for _, imported := range p.Imports {
			for restricted, owner := range onlyIn {
				assert.True(t, support || !within(imported, restricted) || within(dir, owner) || within(module+"/"+dir, restricted), "%s imports %s", dir, imported)
			}
			target := folder(imported)
			allowed := target == "" || rule == "" || within(target, dir+"/internal") || slices.ContainsFunc(mayImport[rule], func(name string) bool {
				return target == name || strings.HasSuffix(name, "/") && within(target, strings.TrimSuffix(name, "/"))
			})
			assert.True(t, allowed, "%s imports %s", dir, target)
		}
	}
}

func TestBreakerNeedsOnlyTheStandardLibrary(t *testing.T) {
	t.Parallel()
	packages, err := list()
	require.NoError(t, err)
	imports := packages[module+"/breaker"].Imports
	require.NotEmpty(t, imports)
	for _, imported := range imports {
		assert.True(t, packages[imported].Standard, imported)
	}
}
