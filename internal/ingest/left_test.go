package ingest

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/internal/reqctx"
)

func TestALineThatWasStoredInPartSaysWhichPart(t *testing.T) {
	line := Deferred{Kind: KindEvent, Value: []byte(`{}`), Stored: []int{0}}
	offers := Offers{lines: []offer{{line: line, tasks: []int{1, 2, 3}}}}
	left := offers.Left(reqctx.Results{{Service: "ads"}, {Service: "ads", Left: true}, {Service: "ads"}}, nil)
	assert.Equal(t, map[string]string{"ads": "\n" + `{"event":{},"only":"ads","stored":[0,1,3]}`}, left)
}
