//go:build unix

package mattn

import (
	"testing"

	"github.com/postlude-dev/postlude/internal/checks/outboxtest"
)

func TestMain(m *testing.M) { outboxtest.Main(m) }

func TestTheOutbox(t *testing.T) {
	t.Parallel()
	outboxtest.Run(t, outboxtest.SQLite("sqlite3"))
}
