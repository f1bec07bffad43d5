package manago

import (
	"context"
	"log/slog"
	"runtime/debug"
	"sync"
)

// maxReceiptCalls bounds the callbacks that run at once, those that ignore their
// context included.
const maxReceiptCalls = 256

// Receipt holds the ids that Manago returned for one call. They come after the
// shop's response, too late for a cookie: store them for the shopper's next
// request.
type Receipt struct {
	// Email is the contact's address, if the call named one.
	Email string
	// ContactID is Manago's id of the contact, the value of its smclient cookie.
	// It is empty for an event that named its contact by address alone.
	ContactID string
	// EventID is Manago's id of the event, and empty for a contact. Keep a cart's
	// for [Event.CartID], or as the smevent cookie, until its purchase.
	EventID string
	// EventType and ExternalID are those of the event.
	EventType  EventType
	ExternalID string
}

// receipts calls the shop's callback so that it cannot fail a task, which
// Manago would then get twice.
type receipts struct {
	callback func(context.Context, Receipt)
	slots    chan struct{}
	logged   sync.Once
}

// deliver passes r to the callback, and waits until that returns or ctx ends.
// It counts dropped receipts and panics with note.
func (h *receipts) deliver(ctx context.Context, r Receipt, note func(reason string, n int)) {
	if h.callback == nil {
		return
	}
	select {
	case h.slots <- struct{}{}:
	default:
		note("receipt_dropped", 1)
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			<-h.slots
			if recover() != nil {
				note("receipt_panic", 1)
				h.logged.Do(func() { slog.Error("manago: OnReceipt panicked", "stack", string(debug.Stack())) })
			}
		}()
		h.callback(ctx, r)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}
