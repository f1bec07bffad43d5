package manago

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

func TestPlainPhoneAgreesWithTheLibrary(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "+306900000001", plainPhone("+30 690 000 0001", "GR"))
	assert.Equal(t, "+48600000001", plainPhone("600 000 001", "PL"))

	r, plain := rand.New(rand.NewPCG(1, 2)), 0
	for _, country := range slices.Sorted(maps.Keys(vendorkit.NumberingPlans())) {
		plan := vendorkit.NumberingPlans()[country]
		starts := []string{"", "", "+" + plan.Code, "+" + plan.Code + " ", "+ " + plan.Code, plan.Code, plan.Trunk, "+"}
		for range 200 {
			var s strings.Builder
			s.WriteString(starts[r.IntN(len(starts))])
			for range 4 + r.IntN(12) {
				s.WriteByte("0123456789 "[r.IntN(11)])
			}
			if got := plainPhone(s.String(), country); got != "" {
				require.Equal(t, parsePhone(s.String(), country), got, "%q in %s", s.String(), country)
				plain++
			}
		}
	}
	assert.Greater(t, plain, 1000)
}
