package meta

import "net/http"

// Service is the name of the client's lane and breaker.
const Service = "meta"

const (
	defaultURL        = "https://graph.facebook.com"
	defaultAPIVersion = "v26.0"
)

// Config configures a [Client]. The zero value gives a client that is off.
// Its credentials are PixelID and AccessToken.
type Config struct {
	// Enabled turns the client on without credentials, for a process in queue
	// mode whose worker has them. With credentials it is on either way.
	Enabled bool

	// PixelID is the id of the pixel, or dataset, that receives the events.
	PixelID string
	// AccessToken is a Conversions API token for that pixel. It travels in the
	// body of a request, never in its URL.
	AccessToken string
	// AppSecret, if set, adds appsecret_proof to every request. It is needed
	// only where the app demands that, and is never sent itself.
	AppSecret string

	// URL is the address of the Graph API. The default is
	// https://graph.facebook.com.
	URL string
	// APIVersion is the version of the Graph API. The default is v26.0.
	APIVersion string
	// TestEventCode shows the events on the Test Events screen of Events
	// Manager. They still count as real ones.
	TestEventCode string

	// Transport, if set, replaces the client's own pool of connections.
	Transport http.RoundTripper
}
