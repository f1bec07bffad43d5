package integrations

// Answer is the outcome of a lookup, and its Value is always safe to render. The
// error is a field, since a page has to carry on whatever it is.
type Answer[T any] struct {
	// Value is the vendor's answer, an earlier one if Stale, or else zero. It is
	// the caller's to change.
	Value T
	// Stale says that the call failed, and Value is the last good answer.
	Stale bool
	// Skipped says why no call was due: "off", "no_credentials", "crawler", or a
	// reason that the lookup names. It is empty if one was.
	Skipped string
	// Err says why Value is stale or missing, if not Skipped. It matches
	// breaker.ErrOpen while the breaker is open, and [context.DeadlineExceeded]
	// after a timeout.
	Err error
}
