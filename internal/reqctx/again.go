package reqctx

import (
	"context"
	"crypto/rand"
)

type againKey struct{}

// Again returns a context whose tasks can be duplicates only of each other.
func Again(ctx context.Context) context.Context {
	return context.WithValue(ctx, againKey{}, rand.Text())
}

// UniqueSalt returns the text that keeps the unique keys of [Again]'s tasks apart from all others, or "".
func UniqueSalt(ctx context.Context) string {
	salt, _ := ctx.Value(againKey{}).(string)
	return salt
}
