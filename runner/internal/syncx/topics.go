package syncx

import "sync"

// Topics wakes the goroutines that wait for news of a name. The zero value is
// ready to use, and safe for concurrent use.
type Topics struct {
	mu      sync.Mutex
	waiting map[chan<- struct{}]string
}

// Subscribe has wake signalled at each Publish of the name, until cancel is called.
func (t *Topics) Subscribe(name string, wake chan<- struct{}) (cancel func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.waiting == nil {
		t.waiting = map[chan<- struct{}]string{}
	}
	t.waiting[wake] = name
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.waiting, wake)
	}
}

// Publish wakes the subscribers of a name. It never blocks.
func (t *Topics) Publish(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for wake, subscribed := range t.waiting {
		if subscribed == name {
			Signal(wake)
		}
	}
}

// PublishAll wakes every subscriber. It never blocks.
func (t *Topics) PublishAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for wake := range t.waiting {
		Signal(wake)
	}
}
