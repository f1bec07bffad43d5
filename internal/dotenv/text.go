package dotenv

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/postlude-dev/postlude/internal/unitext"
)

// MaxSize is the size of the largest file that ReadText takes.
const MaxSize = 1 << 20

// ReadText returns the text of a small file, saved as UTF-8 or UTF-16 and
// with any line ends. Lines end in "\n". Bytes of a legacy code page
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
	r, err := unitext.Reader(bytes.NewReader(data))
	if err == nil {
		data, err = io.ReadAll(r)
	}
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
