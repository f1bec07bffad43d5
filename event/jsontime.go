package event

import (
	"time"

	"github.com/postlude-dev/postlude/internal/jsontime"
)

func (v value) time() time.Time {
	if v.absent() {
		return time.Time{}
	}
	t, problem := jsontime.Parse(v.Result)
	v.fail(problem)
	return t
}
