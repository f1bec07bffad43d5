package meta

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

// CustomData says what an event is about. A purchase needs Value and Currency;
// all else is optional.
type CustomData struct {
	// Value is in major units, and needs Currency. Nil means not given.
	Value *float64 `json:"value,omitzero"`
	// Currency is an ISO 4217 code.
	Currency string `json:"currency,omitzero"`
	// OrderID gives a purchase its default [Event.ID].
	OrderID string `json:"order_id,omitzero"`
	// ContentType says what ContentIDs and Contents name.
	ContentType     ContentType `json:"content_type,omitzero"`
	ContentName     string      `json:"content_name,omitzero"`
	ContentCategory string      `json:"content_category,omitzero"`
	ContentIDs      []string    `json:"content_ids,omitempty"`
	Contents        []Content   `json:"contents,omitempty"`
	// NumItems counts the pieces of a checkout or purchase.
	NumItems     int    `json:"num_items,omitzero"`
	SearchString string `json:"search_string,omitzero"`
	// Status is that of a registration.
	Status string `json:"status,omitzero"`
	// Properties are keys of your own. Meta gets them beside the fields above,
	// whose names they cannot take.
	Properties map[string]string `json:"properties,omitempty"`
}

// Content is a product in an event.
type Content struct {
	// ID is the product's id in the catalogue. It is required.
	ID string `json:"id"`
	// Quantity must be at least 1.
	Quantity int `json:"quantity"`
	// ItemPrice is the price of one, and is sent unless it is zero.
	ItemPrice        float64          `json:"item_price,omitzero"`
	DeliveryCategory DeliveryCategory `json:"delivery_category,omitzero"`
	// Brand is the product's brand.
	Brand string `json:"brand,omitzero"`
}

// ContentType is the kind of catalogue entry that an event is about.
type ContentType string

// The kinds of catalogue entry.
const (
	ContentProduct      ContentType = "product"
	ContentProductGroup ContentType = "product_group"
)

// DeliveryCategory is how a shopper gets a product.
type DeliveryCategory string

// The ways of delivery.
const (
	DeliveryInStore  DeliveryCategory = "in_store"
	DeliveryCurbside DeliveryCategory = "curbside"
	DeliveryHome     DeliveryCategory = "home_delivery"
)

var (
	customDataKeys = []string{
		"value", "currency", "order_id", "content_type", "content_name", "content_category",
		"content_ids", "contents", "num_items", "search_string", "status",
	}
	contentTypes       = []ContentType{"", ContentProduct, ContentProductGroup}
	deliveryCategories = []DeliveryCategory{"", DeliveryInStore, DeliveryCurbside, DeliveryHome}
)

func (d *CustomData) validate(check func(ok bool, problem string)) {
	if d.Value != nil {
		check(vendorkit.IsAmount(*d.Value), "Data.Value must be a finite number, and not negative")
		check(strings.TrimSpace(d.Currency) != "", "Data.Currency is required with Data.Value")
	}
	check(slices.Contains(contentTypes, d.ContentType), "Data.ContentType must be one of the ContentType constants")
	check(d.NumItems >= 0, "Data.NumItems must not be negative")
	for i, content := range d.Contents {
		if problem := content.problem(); problem != "" {
			check(false, fmt.Sprintf("Data.Contents[%d].%s", i, problem))
		}
	}
	for key := range d.Properties {
		if key == "" || slices.Contains(customDataKeys, key) {
			check(false, fmt.Sprintf("Data.Properties cannot have the key %q", key))
		}
	}
}

func (c Content) problem() string {
	switch {
	case strings.TrimSpace(c.ID) == "":
		return "ID is required"
	case c.Quantity < 1:
		return "Quantity must be at least 1"
	case !vendorkit.IsAmount(c.ItemPrice):
		return "ItemPrice must be a finite number, and not negative"
	case !slices.Contains(deliveryCategories, c.DeliveryCategory):
		return "DeliveryCategory must be one of the DeliveryCategory constants"
	}
	return ""
}
