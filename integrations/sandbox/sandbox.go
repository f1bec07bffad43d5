// Package sandbox runs local fakes for Meta, Matomo, Manago, Project Agora
// and Advisable AI, for tests and demonstrations. A test needs [Start], [Sandbox.Env] for
// the app's variables, and a fake's [Log].
//
// A fake checks credentials, shape and limits, refuses in its vendor's own
// way, records what it took, and can be switched to fail. Where a vendor does
// not say what it does with a doubtful request, the fake refuses it or
// lists it in [Sandbox.Problems].
//
// Matomo's fake is tested against exchanges recorded from a real server.
// The other four follow public documents and were never compared with the live
// services; most of Advisable AI's protocol is assumed.
package sandbox

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// Config configures a [Sandbox]. The zero value is ready to use.
type Config struct {
	// Addr is the loopback address to listen on. Default: 127.0.0.1 and a free port.
	Addr string

	// Keep is how many records each [Log] holds; older ones are forgotten.
	// Default: 10,000.
	Keep int

	// Products are the SKUs that ads and recommendations are drawn from.
	// Default: "411" to "418".
	Products []string

	// OnRecord gets the bytes of everything that any fake takes, less any
	// credentials; [Log.Observe] gets one log's records, parsed. vendor is a
	// [Vendor.Name], and kind is "event", "entry", "contact", "order",
	// "impression", "click", "user" or "interaction". It is called before the
	// request is answered, possibly from several goroutines at once.
	OnRecord func(vendor, kind string, record json.RawMessage)

	// Now is the vendors' clock. Default: [time.Now].
	Now func() time.Time

	// matomoSuperuser has Matomo say which entries of a batch were invalid, as it
	// did in some of the recordings that the fake is tested against.
	matomoSuperuser bool
}

// Sandbox is a running set of fakes. It is safe for concurrent use.
type Sandbox struct {
	// The fakes, each under its own path of one server.
	Meta         *Meta
	Matomo       *Matomo
	Manago       *Manago
	ProjectAgora *ProjectAgora
	Advisable    *Advisable

	server  *http.Server
	running sync.WaitGroup // the accept loop and every connection
}

// Start serves the fakes until [Sandbox.Close]. Their credentials are no
// secret, so an address other than loopback is an error.
func Start(cfg Config) (*Sandbox, error) {
	if cfg.Keep < 0 {
		return nil, errors.New("sandbox: Keep must not be negative")
	}
	cfg.Keep = cmp.Or(cfg.Keep, 10_000)
	cfg.Products = slices.Clone(cfg.Products)
	if len(cfg.Products) == 0 {
		cfg.Products = []string{"411", "412", "413", "414", "415", "416", "417", "418"}
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	listener, err := listen(cmp.Or(cfg.Addr, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("sandbox: %w", err)
	}

	origin := "http://" + listener.Addr().String()
	s := &Sandbox{
		Meta:         newMeta(origin, &cfg),
		Matomo:       newMatomo(origin, &cfg),
		Manago:       newManago(origin, &cfg),
		ProjectAgora: newProjectAgora(origin, &cfg),
		Advisable:    newAdvisable(origin, &cfg),
	}
	s.server = &http.Server{
		Handler:           http.HandlerFunc(s.route),
		ReadHeaderTimeout: time.Minute,
		ConnState:         s.countConnection,
	}
	s.running.Go(func() { _ = s.server.Serve(listener) }) // ends with Close
	return s, nil
}

func listen(addr string) (net.Listener, error) {
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	if ip, err := netip.ParseAddr(host); host != "localhost" && (err != nil || !ip.IsLoopback()) {
		return nil, fmt.Errorf("%q is not a loopback address such as 127.0.0.1:8490", addr)
	}
	return new(net.ListenConfig).Listen(context.Background(), "tcp", addr)
}

func (s *Sandbox) countConnection(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.running.Add(1)
	case http.StateClosed, http.StateHijacked:
		s.running.Done()
	default:
	}
}

// route does without http.ServeMux, which would normalise the odd paths that a
// fake is there to notice.
func (s *Sandbox) route(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == bannerPath {
		serveBanner(w)
		return
	}
	for _, v := range s.Vendors() {
		path, ok := strings.CutPrefix(r.URL.EscapedPath(), "/"+v.name+"/")
		switch {
		case !ok:
			continue
		case path == "_fault" && r.Method == http.MethodPut:
			v.serveSwitch(w, r)
		default:
			v.serve(w, r, "/"+path)
		}
		return
	}
	http.NotFound(w, r)
}

// Vendors returns the five fakes, for code that treats them alike.
func (s *Sandbox) Vendors() []*Vendor {
	return []*Vendor{s.Meta.Vendor, s.Matomo.Vendor, s.Manago.Vendor, s.ProjectAgora.Vendor, s.Advisable.Vendor}
}

// Env returns the APP_* variables, credentials included, that point Postlude
// at the fakes. The map is the caller's to change.
func (s *Sandbox) Env() map[string]string {
	env := make(map[string]string)
	for _, v := range s.Vendors() {
		maps.Copy(env, v.env)
	}
	return env
}

// Problems returns what the fakes found wrong with the calls that their
// logs still hold, each prefixed with the vendor's name. It is empty if all was
// in order. Faults that were switched on are not problems.
func (s *Sandbox) Problems() []string {
	var problems []string
	for _, v := range s.Vendors() {
		for _, call := range v.Calls.All() {
			for _, p := range call.Problems {
				problems = append(problems, v.name+": "+p)
			}
		}
	}
	return problems
}

// Close drops all connections, hung ones included, and waits for their
// handlers. The records stay readable.
func (s *Sandbox) Close() error {
	err := s.server.Close()
	s.running.Wait()
	return err
}
