// Package guard carries a last check to the place of a write, through an
// interface that has no room for it. With it, a deactivation's job keeps an
// erasure from being stored once the account is reactivated.
package guard

import "context"

// A Check reports whether a write is still wanted.
type Check func(context.Context) (bool, error)

type key struct{}

// With returns a context under which [Allows] asks check.
func With(ctx context.Context, check Check) context.Context {
	return context.WithValue(ctx, key{}, check)
}

// Allows runs the context's check. Without one, it allows the write.
func Allows(ctx context.Context) (bool, error) {
	if check, ok := ctx.Value(key{}).(Check); ok {
		return check(ctx)
	}
	return true, nil
}
