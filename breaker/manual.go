package breaker

import (
	"context"
	"errors"
	"fmt"
	"unicode/utf8"
)

// Limits on the text of an audit record, in characters.
const (
	maxWho = 200
	maxWhy = 1000
)

// ErrDisabled is returned by a manual action on a disabled or nil breaker.
var ErrDisabled = errors.New("breaker: disabled")

// Reset closes the breaker in every process, clears its counts and ends any
// forcing.
//
// Like the other manual actions, it is logged and kept in [Registry.History]
// with who did it (up to 200 characters) and why (up to 1,000). It never falls
// back on local state: if the store does not confirm it, it returns an error.
func (b *Breaker) Reset(ctx context.Context, who, why string) error {
	return b.act(ctx, ReasonReset, who, why)
}

// ForceOpen refuses every call, in every process and across restarts, until
// [Breaker.Release] or another manual action. See [Breaker.Reset].
func (b *Breaker) ForceOpen(ctx context.Context, who, why string) error {
	return b.act(ctx, ReasonForcedOpen, who, why)
}

// ForceClosed lets every call through, in every process and across restarts,
// until [Breaker.Release] or another manual action. See [Breaker.Reset].
func (b *Breaker) ForceClosed(ctx context.Context, who, why string) error {
	return b.act(ctx, ReasonForcedClosed, who, why)
}

// Release ends forcing and leaves the breaker closed. It does nothing to a
// breaker that is not forced. See [Breaker.Reset].
func (b *Breaker) Release(ctx context.Context, who, why string) error {
	return b.act(ctx, ReasonReleased, who, why)
}

func (b *Breaker) act(ctx context.Context, action Reason, who, why string) error {
	switch {
	case b == nil || b.settings.Disabled:
		return ErrDisabled
	case utf8.RuneCountInString(who) > maxWho:
		return fmt.Errorf("breaker: who is longer than %d characters", maxWho)
	case utf8.RuneCountInString(why) > maxWhy:
		return fmt.Errorf("breaker: why is longer than %d characters", maxWhy)
	}
	ev := event{kind: manualAction, action: action, who: who, why: why}
	if b.link == nil {
		b.submit(ev)
		return nil
	}

	// This has a longer timeout than a call's write, so it must not take commitLock.
	base := b.snap.Load()
	c, err := b.applyInStore(ctx, b.registry.backgroundTimeout(), base, []event{ev})
	if err != nil {
		return fmt.Errorf("breaker: the store did not confirm the change to %q: %w", b.name, err)
	}
	b.publish(base, c.next)
	b.record(c.transitions)
	b.logTransitions(c.transitions)
	if err := b.link.saveHistory(ctx, b.registry.backgroundTimeout()); err != nil {
		b.registry.log.Warn("breaker history not stored yet", "breaker", b.name, "error", err)
	}
	return nil
}
