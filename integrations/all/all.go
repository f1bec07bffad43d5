// Package all lists the destinations that every app has, beside the five that are fields of its own.
// It is for Postlude's own packages.
package all

import (
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations/ga4"
)

// Destinations returns their factories.
func Destinations() []destination.Factory {
	return []destination.Factory{
		ga4.Destination(),
	}
}
