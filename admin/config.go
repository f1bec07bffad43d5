package admin

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"

	"github.com/postlude-dev/postlude/internal/lookups"
)

// Config says who may use the routes. The zero value serves only /healthz and
// /readyz.
type Config struct {
	// AdminToken is the bearer token for changes and dead-letter payloads. Once
	// set, reading needs it too.
	AdminToken string

	// IngestToken is the bearer token for the routes that take events and
	// tasks, and for Breakers and Lookups. It must differ from AdminToken.
	IngestToken string

	// Addr is the address of the listener that serves the handler. If it is a
	// loopback address, reading and ingest need no token unless one is set.
	// Leave it nil if a proxy passes other people's requests to that listener.
	Addr net.Addr

	// Identify lets an app's own sign-in stand in for the admin token. It
	// reports who sent the request, or false for a stranger, to whom the token
	// rules then apply. Cookies are safe to rely on: cross-site changes are
	// refused before it is asked. It plays no part in ingest.
	Identify func(*http.Request) (User, bool)

	// Logger takes the audit lines and errors. The default is [slog.Default].
	Logger *slog.Logger

	// Tasks turns on POST /v1/tasks and /v1/tasks/cancel. Whoever may post events
	// can then defer to every service that is not private.
	Tasks bool

	// Breakers names the breakers for which whoever may post events can take
	// permits and report results.
	Breakers []string

	// Lookups names the vendors whose ads and recommendations whoever may post
	// events can ask for: project_agora, manago and advisable_ai.
	Lookups []string

	// Segment applies to the routes of Segment's protocol.
	Segment Segment
}

// A User is someone whom [Config.Identify] knows. Every user may read.
type User struct {
	// Name stands in the audit line of each change.
	Name string

	// Admin grants all that the admin token does.
	Admin bool
}

func (c Config) validate() error {
	var same error
	if c.AdminToken != "" && c.AdminToken == c.IngestToken {
		same = errors.New("admin: the admin token and the ingest token must differ, or every sender of events could make changes")
	}
	if err := lookups.Check(c.Lookups); err != nil {
		return fmt.Errorf("admin: Lookups %w", err)
	}
	return errors.Join(validateToken("admin", c.AdminToken), validateToken("ingest", c.IngestToken), same)
}

// validateToken refuses a token that no client could put in a header.
func validateToken(name, token string) error {
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("admin: the %s token must be printable ASCII without spaces", name)
	}
	return nil
}

// minTokenLength is the shortest token that draws no warning.
const minTokenLength = 16

func (c Config) warnOfWeakAccess(log *slog.Logger) {
	for variable, token := range map[string]string{"APP_WORKER_ADMIN_TOKEN": c.AdminToken, "APP_WORKER_INGEST_TOKEN": c.IngestToken} {
		if token != "" && len(token) < minTokenLength {
			log.Warn("this token is short enough to guess; use 16 random characters or more", "variable", variable)
		}
	}
}
