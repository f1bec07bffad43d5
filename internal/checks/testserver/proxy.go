package testserver

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// TCPProxy forwards connections to a server, and can delay or drop them.
type TCPProxy struct {
	// Addr is the host and port for clients.
	Addr string

	target    string
	delay     atomic.Int64
	halfClose atomic.Bool

	mu   sync.Mutex
	live context.Context // connections last as long as this
	cut  context.CancelFunc
}

// Proxy starts a proxy to addr that ends with the test.
func Proxy(tb testing.TB, addr string) *TCPProxy {
	tb.Helper()
	listener, err := net.Listen("tcp", loopback("0"))
	require.NoError(tb, err)
	p := &TCPProxy{Addr: listener.Addr().String(), target: addr}
	p.live, p.cut = context.WithCancel(context.Background())

	var running sync.WaitGroup
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { p.serve(client) })
		}
	})
	tb.Cleanup(func() {
		listener.Close()
		p.Cut()
		running.Wait()
	})
	return p
}

// SetDelay delays each later reply by d. Requests still arrive at once.
func (p *TCPProxy) SetDelay(d time.Duration) { p.delay.Store(int64(d)) }

// PassHalfClose lets a client go on writing after the server has ended its own side, as it
// could without the proxy. nginx relies on that to close a connection without a reset.
func (p *TCPProxy) PassHalfClose() { p.halfClose.Store(true) }

// Cut drops every connection, and each new one until Restore.
func (p *TCPProxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
}

// Restore lets connections through again after Cut.
func (p *TCPProxy) Restore() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.live.Err() != nil {
		p.live, p.cut = context.WithCancel(context.Background())
	}
}

func (p *TCPProxy) serve(client net.Conn) {
	defer client.Close()
	p.mu.Lock()
	ctx, hangUp := context.WithCancel(p.live)
	p.mu.Unlock()
	defer hangUp()

	server, err := new(net.Dialer).DialContext(ctx, "tcp", p.target)
	if err != nil {
		return
	}
	var copying sync.WaitGroup
	copying.Go(func() {
		defer hangUp()
		_, _ = io.Copy(liveWriter{server, ctx.Done()}, client) // either side may hang up
	})
	copying.Go(func() {
		_, err := io.Copy(delayedWriter{client, &p.delay, ctx.Done()}, server)
		if err != nil || !p.halfClose.Load() || client.(*net.TCPConn).CloseWrite() != nil {
			hangUp()
		}
	})
	<-ctx.Done()
	client.Close()
	server.Close()
	copying.Wait()
}

// liveWriter refuses writes from the moment of a cut, since the connection is closed a little later.
type liveWriter struct {
	w   io.Writer
	cut <-chan struct{}
}

func (l liveWriter) Write(data []byte) (int, error) {
	select {
	case <-l.cut:
		return 0, net.ErrClosed
	default:
		return l.w.Write(data)
	}
}

type delayedWriter struct {
	w     io.Writer
	delay *atomic.Int64
	abort <-chan struct{}
}

func (d delayedWriter) Write(data []byte) (int, error) {
	select {
	case <-time.After(time.Duration(d.delay.Load())):
		return d.w.Write(data)
	case <-d.abort:
		return 0, net.ErrClosed
	}
}
