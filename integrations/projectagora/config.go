package projectagora

import (
	"net/http"
	"time"
)

// Service is the name of the client's lane and breaker.
const Service = "project_agora"

// Config configures a [Client]. The zero value gives a client that is off.
// Its credentials are URL, APIKey and CatalogID.
type Config struct {
	// Enabled turns the client on without credentials, for a process in queue
	// mode whose worker has them. With credentials it is on either way.
	Enabled bool

	// URL is the base address that Project Agora gave the retailer, with or
	// without /v1.
	URL string
	// APIKey is the key as issued, not in base64.
	APIKey string
	// CatalogID is the catalog that ads come from.
	CatalogID string

	// TeamID, if set, is sent with each order.
	TeamID string
	// GTINPrefix is the catalog's prefix: with "demo", the vendor knows the SKU 411
	// as demo--411. The client adds it to orders and strips it from ads.
	GTINPrefix string

	// LookupTimeout bounds each request for ads. The default is 500 ms.
	LookupTimeout time.Duration
	// Transport, if set, replaces the client's own pool of connections.
	Transport http.RoundTripper
}
