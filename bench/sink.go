package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"time"
)

// marker precedes the number of each event in a body, whoever sent it.
var marker = []byte(`"event_id":"order-`)

// A sink is the server that receives a trial's events. It expects the events numbered from 0, each
// once, in bodies of any shape, and answers as Meta does.
type sink struct {
	url     string
	arrived chan struct{}

	mu       sync.Mutex
	seen     []bool
	count    int       // of those seen
	surplus  int       // repeated or unknown
	lastSeen time.Time // of the latest new event
}

// sink starts a sink that fails the trial unless it gets each of n events once.
func (t *trial) sink(n int) *sink {
	s := &sink{seen: make([]bool, n), arrived: make(chan struct{}, 1)}
	server := httptest.NewServer(s)
	s.url = server.URL
	t.atEnd(func() error {
		server.Close()
		if s.count != n || s.surplus > 0 {
			return fmt.Errorf("the sink got %d of %d events, and %d more that were repeated or unknown", s.count, n, s.surplus)
		}
		return nil
	})
	return s
}

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (s *sink) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := buffers.Get().(*bytes.Buffer)
	defer buffers.Put(body)
	body.Reset()
	if _, err := body.ReadFrom(r.Body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	fmt.Fprintf(w, `{"events_received":%d}`, s.take(body.Bytes()))
}

// take counts the events in a body.
func (s *sink) take(body []byte) (events int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ; ; events++ {
		_, rest, found := bytes.Cut(body, marker)
		if !found {
			break
		}
		var digits []byte
		digits, body, _ = bytes.Cut(rest, []byte(`"`))
		if i, err := strconv.Atoi(string(digits)); err != nil || i < 0 || i >= len(s.seen) || s.seen[i] {
			s.surplus++
		} else {
			s.seen[i] = true
			s.count++
		}
	}
	s.lastSeen = time.Now()
	select {
	case s.arrived <- struct{}{}:
	default:
	}
	return events
}

// await waits for n events in all, and returns when the last of them came.
func (s *sink) await(ctx context.Context, n int) (time.Time, error) {
	for {
		s.mu.Lock()
		count, at := s.count, s.lastSeen
		s.mu.Unlock()
		if count >= n {
			return at, nil
		}
		select {
		case <-s.arrived:
		case <-ctx.Done():
			return at, fmt.Errorf("waiting for the sink: %w", ctx.Err())
		}
	}
}

// client keeps a connection alive for every caller.
var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 4 * callers, IdleConnTimeout: 10 * time.Second}}

// call makes a request, reads its answer, and fails unless that is a success.
func call(ctx context.Context, method, url string, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("User-Agent", browser)
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusMultipleChoices {
		answer, _ := io.ReadAll(resp.Body)
		return fmt.Errorf("%s %s: %s: %s", method, url, resp.Status, answer)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

func (s *sink) post(ctx context.Context, body []byte) error {
	return call(ctx, http.MethodPost, s.url, body)
}
