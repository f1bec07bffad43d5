package vendorkit

import (
	"strconv"
	"strings"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

// Numbered returns, by number, the properties whose name is prefix and a number from 1 to most.
func Numbered(properties event.Properties, prefix string, most int) (values map[int]string) {
	for name, value := range properties {
		number, found := strings.CutPrefix(name, prefix)
		if n, err := strconv.Atoi(number); found && err == nil && n >= 1 && n <= most {
			if values == nil {
				values = map[int]string{}
			}
			values[n] = value.String()
		}
	}
	return values
}

// NoteUnread counts, if the vendor reads fewer properties than e has, that the rest are
// left out. Only that vendor's status shows it, because others may get them.
func NoteUnread[T any](lane *runner.Lane[T], e *event.Prepared, read int) {
	if len(e.Properties) > read {
		lane.Note("changed:properties:unused", 1)
	}
}
