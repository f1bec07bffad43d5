package tiers

import (
	"context"
	"time"
)

// TopAvailable reports whether the tier that the fleet shares answered when it was last asked.
func (s *Stack) TopAvailable() bool { return s.tiers[0].answers() }

// AnnounceLocally is [Stack.Announce] in the durable tier behind the top one, for the
// processes of this machine. It does nothing if there is no such tier.
func (s *Stack) AnnounceLocally(ctx context.Context, name string, note []byte, ttl time.Duration) (map[string][]byte, error) {
	durable := s.usable(true)
	if len(durable) < 2 {
		return nil, nil
	}
	file := durable[1]
	return ask(ctx, file, timeout, "", func(ctx context.Context, _ string) (map[string][]byte, error) {
		return file.queue.Announce(ctx, name, note, ttl)
	})
}
