package dotenv

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize is the size of the largest file that ReadText takes.
const MaxSize = 1 << 20

// ReadText returns the text of a small file, whichever Unicode encoding and
// line ends it was saved with. Lines end in "\n". Bytes of a legacy code page
// are passed on, for the caller to refuse where they matter.
func ReadText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	if err != nil {
		return "", err
	}
	text, err := decode(data)
	if err != nil {
		return "", &os.PathError{Op: "read", Path: path, Err: err}
	}
	return text, nil
}

// normalizer turns every line end into "\n". It drops the end-of-file mark of DOS,
// and byte-order marks, which also occur in the middle of concatenated files.
var normalizer = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\x1a", "")

func decode(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", errors.New("the file is larger than 1 MiB")
	}
	data, err := detect(data).NewDecoder().Bytes(data)
	if err != nil {
		return "", err
	}
	text := normalizer.Replace(string(data))
	if before, _, found := strings.Cut(text, "\x00"); found {
		return "", fmt.Errorf("line %d holds a NUL byte, so the file is binary or mixes encodings: save it as UTF-8",
			strings.Count(before, "\n")+1)
	}
	return text, nil
}

// detect finds the encoding from the byte-order mark. Without one, it recognises
// UTF-16 by the zero byte in a first ASCII character.
func detect(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), starts("\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}
