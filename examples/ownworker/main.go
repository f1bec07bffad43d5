// Ownworker is a worker with a service and a destination of its own.
package main

import (
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/worker"

	"example.com/ownworker/acme"
)

func main() {
	worker.Main(worker.Options{
		Destinations: []destination.Factory{acme.Destination()},
		Setup:        registerMail,
	})
}
