package admin

import (
	"compress/flate"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	maxIngestBody = 8 << 20
	// bodyTimeout is the time that a client has for its whole body.
	bodyTimeout = 10 * time.Second
	// sharedBodyBytes bounds the memory of all bodies, not counting the first
	// smallBody bytes of each.
	sharedBodyBytes = 64 << 20
	// smallBody is the size that a request may always read, so that stalled
	// uploads cannot block a shop's single events. A connection costs as much.
	smallBody = 32 << 10
)

// bodies reads request bodies into a bounded amount of memory. It reserves
// memory as bytes arrive, so a client cannot reserve more than it has sent.
type bodies struct {
	room    *semaphore.Weighted
	timeout time.Duration
}

func newBodies() *bodies {
	return &bodies{room: semaphore.NewWeighted(sharedBodyBytes), timeout: bodyTimeout}
}

var bodyTooLarge = refuseIngest(http.StatusRequestEntityTooLarge, "too_large", fmt.Sprintf("the body is larger than %d MiB", maxIngestBody>>20))

// read returns the body of r, unpacked. The limits count the unpacked bytes. The
// caller must call release, whatever the result.
func (b *bodies) read(w http.ResponseWriter, r *http.Request) (body []byte, release func(), refused *ingestRefusal) {
	// If a wrapper hides the connection, the server's own timeouts apply.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(b.timeout))
	in := &meteredBody{in: http.MaxBytesReader(w, r.Body, maxIngestBody), room: b.room}
	if r.ContentLength > maxIngestBody {
		return nil, in.release, bodyTooLarge
	}
	var err error
	switch encoding := strings.ToLower(strings.TrimSpace(r.Header.Get("Content-Encoding"))); encoding {
	case "", "identity":
		body, err = io.ReadAll(in)
	case "gzip", "x-gzip":
		var unpacked *gzip.Reader
		if unpacked, err = gzip.NewReader(in.in); err == nil {
			in.in = http.MaxBytesReader(w, unpacked, maxIngestBody)
			body, err = io.ReadAll(in)
		}
	default:
		return nil, in.release, refuseIngest(http.StatusUnsupportedMediaType, "unsupported_encoding", "send the body as it is, or with Content-Encoding: gzip")
	}
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case err == nil:
	case tooLarge:
		refused = bodyTooLarge
	case corrupt, errors.Is(err, gzip.ErrHeader), errors.Is(err, gzip.ErrChecksum):
		refused = refuseIngest(http.StatusBadRequest, "invalid_gzip", "the body is not valid gzip")
	case errors.Is(err, errNoRoom):
		refused = ingestBusy
	case errors.Is(err, os.ErrDeadlineExceeded):
		refused = refuseIngest(http.StatusRequestTimeout, "timeout", "the body did not arrive within "+b.timeout.String())
	default:
		refused = refuseIngest(http.StatusBadRequest, "incomplete_body", "the body ended early")
	}
	return body, in.release, refused
}

var errNoRoom = errors.New("no room for the body")

// meteredBody reserves memory for what it reads. It fails instead of waiting,
// because uploads that each reserved a part would deadlock.
type meteredBody struct {
	in             io.Reader
	room           *semaphore.Weighted
	read, reserved int64
}

func (m *meteredBody) Read(p []byte) (int, error) {
	n, err := m.in.Read(p)
	m.read += int64(n)
	if need := m.read - smallBody - m.reserved; need > 0 {
		if !m.room.TryAcquire(need) {
			return 0, errNoRoom
		}
		m.reserved += need
	}
	return n, err
}

func (m *meteredBody) release() { m.room.Release(m.reserved) }
