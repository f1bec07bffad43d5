package operate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/runner"
)

// Forgotten is the answer to an erasure. Its JSON is a published format.
type Forgotten struct {
	runner.Erasure
	// Notes say, for people, what was not reached.
	Notes []string `json:"notes"`
	// Complete says that every process confirmed, that there are services, and that none has tasks that could not be searched.
	Complete bool `json:"complete"`
}

// Forget removes a shopper's tasks and dead letters. With an error it returns how far it came.
func (f Fleet) Forget(ctx context.Context, who runner.Shopper, by Author) (Forgotten, error) {
	if err := by.validate(); err != nil {
		return Forgotten{}, err
	}
	erasure, err := f.Runner.Forget(ctx, who)
	if errors.Is(err, runner.ErrInvalidShopper) {
		return Forgotten{}, mistakef(ErrInvalid, "%s", err)
	}
	by.Why = withoutIdentifiers(by.Why, who)
	total, complete := 0, err == nil && len(erasure.Unconfirmed) == 0 && len(erasure.Services) > 0
	for name, e := range erasure.Services {
		n := e.Tasks + e.DeadLetters + e.Held
		f.record(ctx, Change{Service: name, Action: "forget", Count: n}, by)
		total, complete = total+n, complete && (!e.Opaque || e.Unchecked == 0)
	}
	f.Log.WarnContext(ctx, "tasks changed by hand", "action", "forget", "count", total, "complete", complete, "who", by.Who, "why", by.Why)
	return Forgotten{erasure, unreached(erasure), complete}, err
}

// withoutIdentifiers keeps a reason that names the shopper from putting them in the audit log.
func withoutIdentifiers(text string, who runner.Shopper) string {
	remove := func(pattern string) {
		// It must not be part of a longer word or number. Text that is no UTF-8 does not compile.
		whole, err := regexp.Compile(`(?i)(^|[^\pL\pN])` + pattern + `(\b|$|[^\pL\pN])`)
		if err == nil && pattern != "" {
			text = whole.ReplaceAllString(text, "${1}[shopper]${2}")
		}
	}
	for _, address := range who.Emails { // First, since it may hold another identifier.
		remove(regexp.QuoteMeta(strings.TrimSpace(address)))
	}
	for _, phone := range who.Phones { // However it is written, it ends in the same digits.
		if digits := regexp.MustCompile(`\d`).FindAllString(phone, -1); len(digits) > 0 {
			remove(`(?:[+(\d][\d ()./-]*)?` + strings.Join(digits[max(len(digits)-6, 0):], `[ ()./-]*`))
		}
	}
	for _, id := range slices.Concat(who.UserIDs, who.VisitorIDs) {
		remove(regexp.QuoteMeta(strings.TrimSpace(id)))
	}
	return text
}

func unreached(erasure runner.Erasure) (notes []string) {
	var held, unchecked, opaque []string
	for _, name := range slices.Sorted(maps.Keys(erasure.Services)) {
		e := erasure.Services[name]
		if e.Held > 0 {
			held = append(held, name)
		}
		if e.Opaque {
			opaque = append(opaque, name)
		} else if e.Unchecked > 0 {
			unchecked = append(unchecked, name)
		}
	}
	note := func(names []string, format string) {
		if len(names) > 0 {
			notes = append(notes, fmt.Sprintf(format, strings.Join(names, ", ")))
		}
	}
	note(erasure.Unconfirmed, "These processes did not confirm, and may still send what they hold: %s. Upgrade or stop them, and forget the shopper again.")
	note(held, "A process holds some of the shopper's tasks for %s. They are dropped when their turn comes, and not sent.")
	note(unchecked, "Unchecked tasks for %s have no identifier of a kind that you gave. If you know the shopper's others, give them too.")
	note(opaque, "Not searched: %s. Such a service has no Service.About, or is not on in this process. Use a worker that has it.")
	if len(erasure.Services) == 0 {
		notes = append(notes, "No service is on or has tasks here. Use the settings and the data directory of the shop's worker.")
	}
	return append(notes, "Not reached: what was already delivered, which you must ask each vendor to delete, and what waits in the outbox or a PHP client's spool, which will still be sent.")
}
