package advisable

import (
	"net/http"
	"time"
)

// Service is the name of the client's lane and breaker.
const Service = "advisable_ai"

// Config configures a [Client]. The zero value gives a client that is off.
// Its credentials are URL, AppID and AppSecret.
type Config struct {
	// Enabled turns the client on without credentials, for a process in queue
	// mode whose worker has them. With credentials it is on either way.
	Enabled bool

	// URL is the API's address, with or without /v1. It is not public, so there
	// is no default.
	URL string
	// AppID and AppSecret are the credentials of the shop's app.
	AppID, AppSecret string

	// AppIDHeader and AppSecretHeader name the headers that carry the credentials.
	// The defaults, app_id and app_secret, are assumed.
	AppIDHeader, AppSecretHeader string
	// Paths replaces the assumed paths.
	Paths Paths

	// LookupTimeout bounds each lookup. The default is 1 s.
	LookupTimeout time.Duration
	// Transport, if set, replaces the client's own pool of connections.
	Transport http.RoundTripper
}
