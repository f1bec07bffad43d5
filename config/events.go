package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/envconfig"
)

// eventVars are APP_<S>_*, for every vendor.
type eventVars struct {
	Events eventTypes `env:"EVENTS" unset:"a vendor's usual types; none for an HTTP service"`
}

type eventTypes []event.Type

func (t *eventTypes) UnmarshalText(text []byte) error {
	for _, item := range envconfig.Items(bytes.ToLower(text)) {
		if !slices.Contains(event.Types(), event.Type(item)) {
			return fmt.Errorf("must list some of %s", envconfig.List(event.Types(), "and"))
		}
		*t = append(*t, event.Type(item))
	}
	return nil
}

func (t eventTypes) String() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint([]event.Type(t)), "[]"), " ", ",")
}

// A currencyCode is three capital letters.
type currencyCode string

func (c *currencyCode) UnmarshalText(text []byte) error {
	code := strings.ToUpper(string(text))
	if len(code) != 3 || strings.Trim(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
		return errors.New("must be a three-letter ISO 4217 code such as EUR")
	}
	*c = currencyCode(code)
	return nil
}

// segmentVars are APP_WORKER_SEGMENT_*.
type segmentVars struct {
	Currency            currencyCode `env:"CURRENCY" unset:"USD"`
	AnalyticsCategories string       `env:"ANALYTICS_CATEGORIES" unset:"Analytics, Performance, Statistics, C0002"`
	MarketingCategories string       `env:"MARKETING_CATEGORIES" unset:"Advertising, Marketing, Targeting, C0004"`
}
