package demo

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

func TestARepeatDoesNotHideALoss(t *testing.T) {
	vendors, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	defer vendors.Close()
	counts := newTally(vendors)
	counts.expect(visits{ads: 2})

	for range 2 {
		resp, err := http.Get(vendors.ProjectAgora.URL() + "/v1/resource/first-i/display_1")
		require.NoError(t, err)
		resp.Body.Close()
	}

	var out strings.Builder
	require.ErrorIs(t, counts.write(&out), ErrLost)
	assert.Regexp(t, `(?s)Project Agora +2 +1 +1 .*\nlost: 1\n$`, out.String())
}
