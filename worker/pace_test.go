package worker

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

func TestTheStatusWordsThePace(t *testing.T) {
	t.Parallel()
	ledger := &operate.Ledger{Pace: runner.Pace{DeliveredPerSecond: 24.06, Concurrency: 8, RatePerSecond: 25}, Backlog: operate.Backlog{EmptyIn: 40}}
	assert.Equal(t, []string{"pace: 24.1 tasks a second, in up to 8 calls at once; throttled to 25.0 calls a second; the backlog will take 40s"},
		ledgerNotes(ledger, time.Now()))
}
