package memqueue_test

import (
	"testing"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
)

func TestContract(t *testing.T) {
	t.Parallel()
	queuetest.Run(t, func(_ string, maxBytes int64) backend.Queue { return memqueue.New(maxBytes) })
}

func TestDeadLettersAreBounded(t *testing.T) {
	t.Parallel()
	queuetest.LettersAreBounded(t, memqueue.New(1))
}
