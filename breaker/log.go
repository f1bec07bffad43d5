package breaker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"sync/atomic"
	"time"
)

// The causes of failures that have no error of their own.
var (
	errPanicked = errors.New("the call panicked")
	errSlow     = errors.New("the call took longer than SlowCall")
)

func (b *Breaker) logTransitions(transitions []Transition) {
	for _, t := range transitions {
		level, message := slog.LevelInfo, "breaker closed"
		attrs := []slog.Attr{slog.String("breaker", t.Name), slog.String("reason", string(t.Reason))}
		switch {
		case t.Manual():
			level, message = slog.LevelWarn, "breaker changed by hand"
			attrs = append(attrs, slog.String("who", t.Who), slog.String("why", t.Why))
		case t.To == Open:
			level, message = slog.LevelWarn, "breaker opened"
			if t.From == HalfOpen {
				message = "breaker reopened"
			}
			attrs = append(attrs, slog.Int("failures", t.Failures), slog.Duration("cooldown", t.OpenUntil.Sub(t.At)))
			if err := b.lastError.Load(); err != nil {
				attrs = append(attrs, slog.String("error", loggable(*err)))
			}
		case t.To == HalfOpen:
			message = "breaker probing"
		}
		b.registry.log.LogAttrs(context.Background(), level, message, attrs...)
	}
}

const (
	offWarningStreak   = 3
	offWarningInterval = 5 * time.Minute
)

// An offWarning tells of an outage that a breaker ignores because it is off.
type offWarning struct {
	streak atomic.Int64
	next   atomic.Int64 // the earliest time of the next warning, as registry.elapsed
}

func (w *offWarning) count(b *Breaker, outcome Outcome, err error) {
	if outcome == Success && w.streak.Load() != 0 {
		w.streak.Store(0)
	}
	if outcome != Failure {
		return
	}
	streak, now, next := w.streak.Add(1), b.registry.elapsed(), w.next.Load()
	if streak >= offWarningStreak && int64(now) >= next && w.next.CompareAndSwap(next, int64(now+offWarningInterval)) {
		b.registry.log.Warn("calls keep failing, and the breaker is off", "breaker", b.name, "failures", streak, "error", loggable(err))
	}
}

// redactions remove what errors commonly quote and a log must not hold.
var redactions = []struct {
	pattern     *regexp.Regexp
	replacement string
}{
	{regexp.MustCompile(`(://)[^\s"/]*@`), "$1"},                // a URL's user and password
	{regexp.MustCompile(`(://[^\s"/?#]*)[/?#][^\s"]*`), "$1/…"}, // its path and query
	{regexp.MustCompile(`[^\s"'<(=]+@[\pL\d-]+\.[\pL\d.-]+`), "[hidden]"},
	{regexp.MustCompile(`(?i)((?:token|token_auth|key|secret|password)(?:=|":\s*")|Bearer )[^\s"&]+`), "${1}[hidden]"},
}

// loggable returns the first line of err, shortened and redacted.
func loggable(err error) string {
	const maxRunes = 300
	text, _, _ := strings.Cut(fmt.Sprint(err), "\n") // Sprint survives a panic in Error
	for _, r := range redactions {
		text = r.pattern.ReplaceAllString(text, r.replacement)
	}
	if runes := []rune(text); len(runes) > maxRunes {
		return string(runes[:maxRunes]) + "…"
	}
	return text
}
