package worker

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/reqctx"
)

// steer returns the context in which tracked events obey --only and --again.
func (c *sendCmd) steer(ctx context.Context) context.Context {
	if c.Only != nil { // The parser's own splitting would make an empty --only mean every service.
		c.Only = strings.Split(strings.Join(c.Only, ","), ",")
	}
	if c.Again {
		ctx = reqctx.Again(ctx)
	}
	return audit.With(ctx, &audit.Report{Withholds: c.withholds})
}

func (c *sendCmd) withholds(service string) bool {
	return len(c.Only) > 0 && !slices.Contains(c.Only, service)
}

// narrow removes from a checked file's report the services that --only leaves out.
// It fails if --only names one that is not on.
func (c *sendCmd) narrow(report *sendReport) error {
	for _, name := range c.Only {
		if report.vendors[name] == nil {
			return fmt.Errorf("--only names %q, but the services that are on are %q", name, slices.Sorted(maps.Keys(report.vendors)))
		}
	}
	maps.DeleteFunc(report.vendors, func(name string, _ *vendorTally) bool { return c.withholds(name) })
	return nil
}
