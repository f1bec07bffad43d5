package worker

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"strings"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/dotenv"
)

const defaultEnvFile = ".env"

// unreadable stands for a value that the file does not give with certainty.
// Package config refuses it for every variable that it reads, so a faulty line
// matters only if it is ours.
const unreadable = "\x00"

// An envSource is the real environment laid over a .env file.
type envSource struct {
	vars     map[string]string
	path     string
	entries  map[string]dotenv.Entry // the lines that count, by name
	replaced map[string]int          // the line of an earlier, different value
}

func readEnvSource(path string, environ map[string]string) (*envSource, error) {
	s := &envSource{
		vars: map[string]string{}, path: cmp.Or(path, defaultEnvFile),
		entries: map[string]dotenv.Entry{}, replaced: map[string]int{},
	}
	maps.Copy(s.vars, environ)
	if path == "" {
		// A directory of that name is some other tool's.
		if info, err := os.Stat(s.path); errors.Is(err, fs.ErrNotExist) || err == nil && info.IsDir() {
			return s, nil
		}
	}
	text, err := dotenv.ReadText(s.path)
	if err != nil {
		return nil, err
	}
	for _, e := range dotenv.Parse(text) {
		// A secret and its _FILE are one setting.
		if name := strings.TrimSuffix(e.Name, "_FILE"); environ[name] != "" || environ[name+"_FILE"] != "" {
			continue
		}
		if earlier := s.entries[e.Name]; earlier.Value != "" && earlier.Value != e.Value {
			s.replaced[e.Name] = earlier.Line
		}
		s.entries[e.Name], s.vars[e.Name] = e, e.Value
		if e.Err != nil {
			s.vars[e.Name] = unreadable
		}
	}
	return s, nil
}

// origin says where a variable that is set comes from.
func (s *envSource) origin(name string) string {
	if e, ok := s.entries[name]; ok {
		return fmt.Sprintf("%s:%d", s.path, e.Line)
	}
	return "environment"
}

func (s *envSource) load(load loadFunc) (*config.Worker, error) {
	worker, err := load(s.vars)
	if invalid, ok := errors.AsType[*config.Error](err); ok {
		s.locate(invalid.Problems)
		s.locate(invalid.Warnings)
	}
	if err != nil {
		return nil, err
	}
	for _, v := range worker.Variables {
		warn := func(format string, args ...any) {
			worker.Warnings = append(worker.Warnings, config.Problem{Variable: v.Name, Message: fmt.Sprintf(format, args...)})
		}
		if line, ok := s.replaced[v.Name]; ok {
			warn("replaces another value on line %d", line)
		}
		if v.Secret && v.Source == v.Name && s.entries[v.Name].Cut {
			warn("ends before the # on its line: put the value in quotes to show where the secret ends")
		}
	}
	for _, name := range []string{"HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "http_proxy", "https_proxy", "no_proxy"} {
		if s.entries[name].Value != "" {
			worker.Warnings = append(worker.Warnings, config.Problem{Variable: name, Message: "has no effect in this file: set it in the real environment"})
		}
	}
	s.locate(worker.Warnings)
	return worker, nil
}

// locate adds the line to each problem in the file, and the cause to those
// about an unreadable value.
func (s *envSource) locate(problems []config.Problem) {
	for i, p := range problems {
		e, ok := s.entries[p.Variable]
		if !ok {
			continue
		}
		if e.Err != nil {
			p.Message = e.Err.Error()
		}
		problems[i].Message = fmt.Sprintf("%s [%s]", p.Message, s.origin(p.Variable))
	}
}
