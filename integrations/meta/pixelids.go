package meta

import (
	"strings"
	"sync"
)

// maxPixelIDs bounds [pixelIDs], which forgets them all when it is full.
const maxPixelIDs = 4096

// pixelIDs remembers which order first had each pixel's id in this process. An id that
// another order has too is really something else, such as a concert's id in Segment's
// property event_id. Meta would keep only one of those orders.
type pixelIDs struct {
	mu     sync.Mutex
	orders map[string]string
}

// claim reports whether the id is that order's.
func (p *pixelIDs) claim(id, order string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if first, seen := p.orders[id]; seen {
		return first == order
	}
	if p.orders == nil || len(p.orders) == maxPixelIDs {
		p.orders = map[string]string{}
	}
	p.orders[strings.Clone(id)] = strings.Clone(order) // They may be parts of a large request.
	return true
}
