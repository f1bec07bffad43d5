package contract

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// coreMayLink lists the folders and modules that a program on package core may contain.
// Each one adds to that program's size and start time, which the benchmark's row "start" measures.
var coreMayLink = []string{
	module + "/core", module + "/breaker", module + "/runner", module + "/internal",

	"github.com/caarlos0/env", "github.com/klauspost/compress", "github.com/tidwall",
	"golang.org/x/sys", "golang.org/x/time", "golang.org/x/text/encoding", "golang.org/x/text/internal/utf8internal",
	"golang.org/x/text/runes", "golang.org/x/text/transform", "golang.org/x/text/unicode/norm",
	// The queue on Redis.
	"github.com/hibiken/asynq", "github.com/redis/go-redis", "github.com/cespare/xxhash", "github.com/google/uuid",
	"github.com/robfig/cron", "github.com/spf13/cast", "go.uber.org/atomic", "google.golang.org/protobuf",
	// The queue in a file.
	"modernc.org", "github.com/dustin/go-humanize", "github.com/remyoudompheng/bigfft",
	"github.com/mattn/go-isatty", "github.com/ncruces/go-strftime", // on other systems than Linux
}

func TestCoreLinksNoVendor(t *testing.T) {
	t.Parallel()
	packages, err := list()
	require.NoError(t, err)
	linked := []string{module + "/core"}
	for i := 0; i < len(linked); i++ {
		for _, imported := range packages[linked[i]].Imports {
			if packages[imported].Standard || slices.Contains(linked, imported) {
				continue
			}
			if assert.True(t, slices.ContainsFunc(coreMayLink, func(dir string) bool { return within(imported, dir) }), "%s imports %s", linked[i], imported) {
				linked = append(linked, imported)
			}
		}
	}
	assert.Contains(t, linked, module+"/internal/outbox")
}
