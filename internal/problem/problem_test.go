package problem

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestASetListsWhatIsPresentMostUrgentFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		outage, full := Problem{Code: "outage", Service: "meta"}, Problem{Code: "queue_full", NeedsAction: true}
		var s Set
		s.Report(Problem{Code: "outage", Service: "meta", Message: "replaced by the next report"})
		s.Report(outage)
		s.ReportFor(full, time.Minute)
		assert.Equal(t, []Problem{full, outage}, s.List())

		time.Sleep(time.Minute)
		assert.Equal(t, []Problem{outage}, s.List())
		s.Clear("outage", "meta")
		assert.Empty(t, s.List())
	})
}
