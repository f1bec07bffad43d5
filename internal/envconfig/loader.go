package envconfig

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caarlos0/env/v11"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/credentials"
	"github.com/postlude-dev/postlude/internal/dotenv"
	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
	"github.com/postlude-dev/postlude/runner"
)

// Variables are declared as the fields of flat structs. Beside the env and
// envDefault tags of caarlos0/env, a field may have:
//
//	secret:"true"    never shown, and may come from a file named by NAME_FILE
//	required:"true"  a part of a vendor's credentials
//	unset:"..."      what applies without a value, in words

const fileSuffix = "_FILE"

// parsers serves the types that have no UnmarshalText.
var parsers = map[reflect.Type]env.ParserFunc{
	reflect.TypeFor[breaker.Strategy](): parserOf(breaker.Consecutive, breaker.Count, breaker.Rate),
	reflect.TypeFor[runner.Mode]():      parserOf(runner.ModeInline, runner.ModeQueue),
	reflect.TypeFor[runner.OnOpen]():    parserOf(runner.OnOpenRequeue, runner.OnOpenDrop),
	reflect.TypeFor[runner.OnUnsure]():  parserOf(runner.OnUnsureResend, runner.OnUnsureDead),
	reflect.TypeFor[namespace]():        matching[namespace](`^[\w.:-]+$`, 64, "letters, digits and _ . : -"),
	reflect.TypeFor[tableName]():        matching[tableName](`^[A-Za-z_]\w*$`, 63, "letters, digits and _, with no digit first"),
}

// A Loader reads variables and gathers all that there is to say about them.
type Loader struct {
	Vars      map[string]string // those that are set
	Secrets   map[string]string // those that were read from files
	Variables []Variable
	// Logger returns the logger for warnings that come after the start. It may return nil.
	Logger func() *slog.Logger

	settings []setting // every name that was looked for
	services *services
	problems []Problem
	warnings []Problem
}

// NewLoader returns a loader of vars, which may be a whole environment.
func NewLoader(vars map[string]string) *Loader {
	l := &Loader{Vars: map[string]string{}, Secrets: map[string]string{}, Logger: func() *slog.Logger { return nil }}
	for name, value := range vars {
		// PHP frameworks write null for no value.
		if v := unquote(strings.TrimSpace(value)); v != "" && !strings.EqualFold(v, "null") {
			l.Vars[name] = value
		}
	}
	return l
}

// Fail notes a problem that stops the start. The message continues a sentence that starts with the variable.
func (l *Loader) Fail(variable, format string, args ...any) {
	l.problems = append(l.problems, Problem{variable, fmt.Sprintf(format, args...)})
}

// Warn is [Loader.Fail] for a likely mistake that does not stop the start.
func (l *Loader) Warn(variable, format string, args ...any) {
	l.warnings = append(l.warnings, Problem{variable, fmt.Sprintf(format, args...)})
}

// failed reports whether variable has a problem already.
func (l *Loader) failed(variable string) bool {
	return slices.ContainsFunc(l.problems, func(p Problem) bool { return p.Variable == variable })
}

// source returns the variable that sets name, or "" if none does.
func (l *Loader) source(name string, secret bool) string {
	switch {
	case l.Vars[name] != "":
		return name
	case secret && l.Vars[name+fileSuffix] != "":
		return name + fileSuffix
	}
	return ""
}

// A field is the declaration of one variable.
type field struct {
	reflect.StructField
	key    string
	secret bool
}

func fieldsOf[T any]() []field { return fieldsIn(reflect.TypeFor[T]()) }

func fieldsIn(t reflect.Type) []field {
	var fields []field
	for f := range t.Fields() {
		if key := f.Tag.Get("env"); key != "" {
			fields = append(fields, field{f, key, f.Tag.Get("secret") != ""})
		}
	}
	return fields
}

// settingsOf lists the names that T answers to.
func settingsOf[T any](prefix string) []setting { return settingsIn(fieldsOf[T](), prefix) }

func settingsIn(fields []field, prefix string) []setting {
	var settings []setting
	for _, f := range fields {
		settings = append(settings, setting{prefix, f.key})
		if f.secret {
			settings = append(settings, setting{prefix, f.key + fileSuffix})
		}
	}
	return settings
}

// Read parses the variables of T. Each is looked for under the prefixes in
// turn; a fault is reported only for the first, as the rest are read for
// themselves too. A faulty variable counts as unset.
func Read[T any](l *Loader, prefixes ...string) T {
	v, _ := reflect.TypeAssert[T](l.Read(reflect.TypeFor[T](), prefixes...))
	return v
}

// Read is the function [Read] for a type that is known only at run time.
func (l *Loader) Read(t reflect.Type, prefixes ...string) reflect.Value {
	fields := fieldsIn(t)
	l.settings = append(l.settings, settingsIn(fields, prefixes[0])...)
	values, sources := map[string]string{}, map[string]string{}
	for _, f := range fields {
		for i, prefix := range prefixes {
			source := l.source(prefix+f.key, f.secret)
			if source == "" {
				continue
			}
			value, err := l.text(prefix+f.key, f.secret)
			if err == nil {
				_, err = parse(t, map[string]string{f.key: value})
			}
			if err == nil {
				values[f.key], sources[f.key] = value, source
				break
			}
			if i == 0 {
				l.Fail(source, "%v%s", err, quotation(value, f.secret))
			}
		}
	}
	parsed, _ := parse(t, values) // each value has passed by itself
	for _, f := range fields {
		l.Variables = append(l.Variables, Variable{
			Name:   prefixes[0] + f.key,
			Value:  f.show(parsed.FieldByIndex(f.Index), sources[f.key] != ""),
			Source: sources[f.key],
			Secret: f.secret,
		})
	}
	return parsed
}

// Credentials lists the required variables of a vendor's settings.
func (l *Loader) Credentials(settings reflect.Type, prefix string) (set credentials.Set) {
	for _, f := range fieldsIn(settings) {
		if f.Tag.Get("required") != "" {
			source := l.source(prefix+f.key, f.secret)
			set.Add(cmp.Or(source, prefix+f.key), source != "")
		}
	}
	return set
}

func parse(t reflect.Type, values map[string]string) (reflect.Value, error) {
	parsed := reflect.New(t)
	err := env.ParseWithOptions(parsed.Interface(), env.Options{Environment: values, FuncMap: parsers})
	if cause, ok := errors.AsType[env.ParseError](err); ok {
		err = cause.Err
	}
	return parsed.Elem(), err
}

// show returns a value as it may be printed.
func (f field) show(value reflect.Value, set bool) string {
	switch _, redacts := reflect.TypeAssert[fmt.Stringer](value); {
	case !set && f.Tag.Get("envDefault") == "":
		return f.Tag.Get("unset")
	case f.secret && !redacts:
		return storeurl.Mask
	}
	return fmt.Sprint(value.Interface())
}

// quotation shows a faulty value, unless it might be a secret in the wrong place.
func quotation(value string, secret bool) string {
	if secret || value == "" || len(value) > 20 || strings.Contains(value, "@") {
		return ""
	}
	return fmt.Sprintf(" (it is %q)", value)
}

// text returns the value of a variable that is set. A secret loses only the
// line end that files and orchestrators add.
func (l *Loader) text(name string, secret bool) (string, error) {
	value, path := strings.Trim(l.Vars[name], "\r\n"), l.Vars[name+fileSuffix]
	switch {
	case !secret:
		value = unquote(strings.TrimSpace(value))
	case value != "" && path != "":
		return "", fmt.Errorf("is set along with %s: keep one of them", name+fileSuffix)
	case path != "":
		text, err := dotenv.ReadText(unquote(strings.TrimSpace(path)))
		if err != nil {
			// Without the path, which may be the secret itself.
			return "", fmt.Errorf("must name a file that can be read: %w", errors.Unwrap(err))
		}
		if value = strings.TrimSpace(text); value == "" {
			return "", errors.New("names an empty file")
		}
		l.Secrets[name] = value
	}
	if !utf8.ValidString(value) || hasInvisible(value) {
		return "", errors.New("must be one line of UTF-8 text, with no invisible characters")
	}
	if secret && !strings.HasSuffix(name, "_URL") {
		if value != strings.TrimSpace(value) {
			return "", errors.New("must not start or end with a space")
		}
		if value != unquote(value) {
			l.Warn(name, "has quotes round it, which are taken as a part of the secret")
		}
	}
	return value, nil
}

// hasInvisible reports whether s has a control or a format character. After a letter or
// sign outside ASCII a joiner or tag is part of the text: emoji, flags and Persian need them.
func hasInvisible(s string) bool {
	var before rune
	for _, r := range s {
		joins := before > unicode.MaxASCII && (r == '\u200c' || r == '\u200d' || r >= 0xe0020 && r <= 0xe007f)
		if unicode.IsControl(r) || unicode.Is(unicode.Cf, r) && !joins {
			return true
		}
		before = r
	}
	return false
}

// unquote drops the quotes that docker run --env-file and cmd.exe leave round a value.
func unquote(s string) string {
	if len(s) >= 2 && s[0] == s[len(s)-1] && (s[0] == '"' || s[0] == '\'') {
		return strings.TrimSpace(s[1 : len(s)-1])
	}
	return s
}

// capitals returns a service's name as it stands in its variables.
var capitals = envname.Capitals
