package vendorkit_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

func TestCutKeepsWholeCharacters(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "żó", vendorkit.Cut("żółć", 2))
	assert.Equal(t, "żółć", vendorkit.Cut("żółć", 4))
	assert.Empty(t, vendorkit.Cut("żółć", 0))
}
