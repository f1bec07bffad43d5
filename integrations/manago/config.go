package manago

import (
	"context"
	"net/http"
	"time"
)

// Service is the name of the client's lane and breaker.
const Service = "manago"

// Config configures a [Client]. The zero value gives a client that is off.
// Its credentials are URL, ClientID, APISecret and Owner.
type Config struct {
	// Enabled turns the client on without credentials, for a process in queue
	// mode whose worker has them. With credentials it is on either way.
	Enabled bool

	// URL is the account's address, such as https://app2.salesmanago.com, with or
	// without /api.
	URL string
	// ClientID is the account's id.
	ClientID string
	// APISecret goes into the signature, and is never sent itself.
	APISecret string
	// Owner is the e-mail address of the account's user who owns the contacts.
	Owner string

	// APIKey is any string; it goes into the signature. The default is random.
	APIKey string
	// Location is the shop's id in the product feed, for events that name none: up
	// to 36 letters, digits and /_-.
	Location string
	// ShopName is the product data source that recommendations come from. The
	// default is Location.
	ShopName string

	// OnReceipt, if set, gets the ids that Manago returned for a contact or an
	// event sent singly. It runs in the process that sent the task, on several
	// goroutines at once. If it panics, or outlasts ctx, the task is still
	// delivered.
	OnReceipt func(ctx context.Context, r Receipt)

	// LookupTimeout bounds each lookup. The default is 1 s.
	LookupTimeout time.Duration
	// Transport, if set, replaces the client's own pool of connections.
	Transport http.RoundTripper
}
