package version

import (
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestEachKindOfBuildHasAVersion(t *testing.T) {
	const hash, unfilled = "0123456789abcdef0123456789abcdef01234567", "$Format:%(describe:tags) %H$"
	build := func(path, version string, settings ...debug.BuildSetting) *debug.BuildInfo {
		return &debug.BuildInfo{Main: debug.Module{Path: path, Version: version}, Settings: settings}
	}
	clone := debug.BuildSetting{Key: "vcs.revision", Value: hash}
	assert.Equal(t, "v1.2.0 (commit 0123456789ab)", describe("", build(module, "v1.2.0", clone), unfilled))
	assert.Equal(t, "v0.0.0-20261224120000-0123456789ab", describe("", build(module, "v0.0.0-20261224120000-0123456789ab", clone), unfilled))
	assert.Equal(t, "v1.2.0 (commit 0123456789ab)", describe("", build(module, "(devel)"), "v1.2.0 "+hash))
	assert.Equal(t, "devel (commit 0123456789ab)", describe("", build(module, "(devel)"), " "+hash))
	assert.Equal(t, "devel", describe("", build(module, "(devel)"), unfilled))
	assert.Equal(t, "devel", describe("", build("shop.example/worker", "(devel)"), "v1.2.0 "+hash))
	assert.Equal(t, "v9 (commit 0123456789ab)", describe("v9", build(module, "v1.2.0", clone), unfilled))
}
