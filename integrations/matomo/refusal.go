package matomo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

// Matomo has no status for a wrong token or site. It answers 200 and counts as
// invalid each entry that needed them, just as it counts a repeated order. This
// file tells the two apart, so that the former can wait.

const (
	// noteInvalid counts the entries that are invalid in themselves.
	noteInvalid = "invalid"

	// refusalPause spaces the calls after a refusal. More than 20 with a wrong
	// token in an hour make Matomo lock the sender's address out.
	refusalPause = 5 * time.Minute

	// pingVisitor has no visit, so Matomo stores nothing of its ping.
	pingVisitor = "706f73746c756465"
	// pingAddress is reserved for documentation. It makes the ping need the token.
	pingAddress = "192.0.2.1"
)

var (
	errTokenRefused = errors.New("token refused: it is wrong, lacks write access to the site, or is a superuser's secure-only token")
	errSiteRefused  = errors.New("site refused: Matomo knows no site with this id")
	errBothRefused  = errors.New("token refused, or Matomo knows no site with this id")
)

// survey is what is known of a batch before it is sent.
type survey struct {
	// mayNeedToken is by entry.
	mayNeedToken []bool
	// mayNeed and mustNeed count the entries that might, and that surely, need the token.
	mayNeed, mustNeed int
	// refusable counts the entries that can be invalid in themselves.
	refusable int
}

func (s *sender) survey(batch []entry, now time.Time) survey {
	known := survey{mayNeedToken: make([]bool, len(batch))}
	for i := range batch {
		e := &batch[i]
		age := e.age(now)
		old := age > tokenAge-clockMargin
		if e.Refusable || old { // an old one can be past the site's retention
			known.refusable++
		}
		if s.token() == "" {
			continue
		}
		if e.Privileged != "" || old {
			known.mayNeedToken[i] = true
			known.mayNeed++
		}
		if e.Privileged != "" || age > tokenAge+clockMargin {
			known.mustNeed++
		}
	}
	return known
}

// judge settles a batch of which Matomo took all but some invalid entries. It
// returns how many of those are invalid in themselves, and the runner's answer.
func (s *sender) judge(ctx context.Context, known survey, invalid int) (int, error) {
	sent := len(known.mayNeedToken)
	var (
		siteInDoubt  = invalid == sent
		tokenInDoubt = known.mayNeed > 0 && invalid >= max(known.mustNeed, 1)
	)
	if !siteInDoubt && !tokenInDoubt {
		if known.mustNeed > 0 || s.token() == "" {
			s.refused.Store(false)
		}
		return invalid, nil
	}

	var err error
	switch {
	case invalid <= known.refusable:
		if err = s.verify(ctx); err == nil {
			return invalid, nil
		}
	case !siteInDoubt:
		err = s.refuse(errTokenRefused)
	case !tokenInDoubt:
		err = s.refuse(errSiteRefused)
	default:
		err = s.refuse(errBothRefused)
	}
	if siteInDoubt {
		return 0, err
	}
	// The entries that needed no token are stored, and must not go again.
	answers := make([]error, sent)
	for i, waits := range known.mayNeedToken {
		if waits {
			answers[i] = err
		}
	}
	return max(invalid-known.mayNeed, 0), partialError(answers)
}

// verify sends an entry that is invalid only if the site or the token is wrong.
func (s *sender) verify(ctx context.Context) error {
	params, refusal := "&ping=1", errSiteRefused
	if s.token() != "" {
		params, refusal = params+"&cip="+pingAddress, errBothRefused
	}
	invalid, err := s.post(ctx, []string{s.request("&cid=" + pingVisitor + params)})
	switch {
	case err != nil:
		// Whatever became of the ping, the batch is to wait and go again.
		return runner.Failed(fmt.Errorf("check the token and the site: %w", err))
	case invalid > 0:
		return s.refuse(refusal)
	}
	s.refused.Store(false)
	return nil
}

func (s *sender) refuse(reason error) error {
	s.refused.Store(true)
	return runner.Unauthorized(runner.Throttled(reason, refusalPause))
}
