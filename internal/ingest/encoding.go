package ingest

import (
	"bufio"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
)

const byteOrderMark = '\ufeff'

// asUTF8 converts r if it is UTF-16. It detects that by the byte-order mark, or
// by the zero byte in JSON's first character, which is ASCII.
// Anything else passes unchanged, so that invalid UTF-8 can be reported.
func asUTF8(r io.Reader) (*bufio.Reader, error) {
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
