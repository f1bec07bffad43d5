package matomo

import "net/http"

// Service is the name of the client's lane and breaker.
const Service = "matomo"

// Config configures a [Client]. The zero value gives a client that is off.
// Its credentials are URL and SiteID.
type Config struct {
	// Enabled turns the client on without credentials, for a process in queue
	// mode whose worker has them. With credentials it is on either way.
	Enabled bool

	// URL is the address of Matomo, with or without /matomo.php. It may end in
	// ?queuedtracking=0, which bypasses the QueuedTracking plugin.
	URL string
	// SiteID is the number of the site in Matomo, such as "1".
	SiteID string
	// TokenAuth is the token of a user with write access to the site. Without
	// it Matomo gets no visitor's address, and no entry older than 24 hours.
	TokenAuth string

	// Currency is the site's. Matomo knows only one, so an order or a cart in another
	// is counted under the note "other_currency". It is still sent.
	Currency string

	// Transport, if set, replaces the client's own pool of connections.
	Transport http.RoundTripper
}
