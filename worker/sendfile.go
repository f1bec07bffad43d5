package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/postlude-dev/postlude/internal/ingest"
)

var errInterrupted = errors.New("interrupted")

// An eventFile is input that can be read more than once.
type eventFile struct {
	name string
	file *os.File
	// size is fixed when the file is opened: what is appended later was not checked.
	size      int64
	temporary bool

	terminal io.Writer // takes the progress bar; nil for none
	bar      *progressbar.ProgressBar
}

func openEventFile(ctx context.Context, path string, env *environment) (*eventFile, error) {
	f := &eventFile{name: path}
	if isTerminal(env.Stderr) {
		f.terminal = env.Stderr
	}
	in := env.Stdin
	if path == "-" {
		f.name = "standard input"
	} else {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			f.file, f.size = file, info.Size()
			return f, nil
		}
		defer file.Close()
		in = file
	}
	if err := f.spool(ctx, in); err != nil {
		return nil, fmt.Errorf("%s: %w", f.name, err)
	}
	return f, nil
}

// spool copies a pipe to a temporary file that only this user can read.
func (f *eventFile) spool(ctx context.Context, in io.Reader) (err error) {
	if f.file, err = os.CreateTemp("", "postlude-send-*"); err != nil {
		return err
	}
	// Where the system allows it, not even a kill leaves shoppers' data behind.
	f.temporary = os.Remove(f.file.Name()) != nil

	// A read from a pipe cannot be cancelled; the end of the process ends it.
	copied := make(chan error, 1)
	go func() {
		var err error
		f.size, err = io.Copy(f.file, in)
		copied <- err
	}()
	select {
	case err = <-copied:
	case <-ctx.Done():
		err = errInterrupted
	}
	if err != nil {
		f.close()
	}
	return err
}

func (f *eventFile) close() {
	f.file.Close()
	if f.temporary {
		_ = os.Remove(f.file.Name()) // the system cleans its temporary folder too
	}
}

// records reads the file from its start, until ctx ends, under a progress bar
// with the given label.
func (f *eventFile) records(ctx context.Context, label string) iter.Seq2[ingest.Record, error] {
	return func(yield func(ingest.Record, error) bool) {
		var in io.Reader = io.NewSectionReader(f.file, 0, f.size)
		if f.terminal != nil && f.size > 0 {
			f.bar = progressbar.NewOptions64(f.size,
				progressbar.OptionSetWriter(f.terminal), progressbar.OptionSetDescription(label),
				progressbar.OptionSetWidth(30), progressbar.OptionThrottle(100*time.Millisecond))
			defer f.clearBar()
			in = io.TeeReader(in, f.bar)
		}
		for record, err := range ingest.Records(in) {
			if ctx.Err() != nil {
				err = errInterrupted
			}
			if !yield(record, err) || err != nil {
				return
			}
		}
	}
}

// clearBar frees the terminal's line. Further progress draws the bar again.
func (f *eventFile) clearBar() {
	if f.bar != nil {
		_ = f.bar.Clear() // a broken terminal must not stop the run
	}
}
