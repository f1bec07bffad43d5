// Package unitext reads text that was saved as UTF-8 or UTF-16.
package unitext

import (
	"bufio"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
)

// Reader converts r if it is UTF-16. It detects that by the byte-order mark, or
// by the zero byte in a first character that is ASCII.
// Anything else passes unchanged, so that invalid UTF-8 can be reported.
func Reader(r io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReader(r)
	head, err := in.Peek(2)
	if errors.Is(err, io.EOF) {
		return in, nil
	} else if err != nil {
		return nil, err
	}
	var order unicode.Endianness
	switch {
	case string(head) == "\xff\xfe" || head[0] != 0 && head[1] == 0:
		order = unicode.LittleEndian
	case string(head) == "\xfe\xff" || head[0] == 0 && head[1] != 0:
		order = unicode.BigEndian
	default:
		return in, nil
	}
	return bufio.NewReader(unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Reader(in)), nil
}
