package event

import (
	"encoding/json"
	"strconv"
)

// Properties are an event's values of your own, by name:
//
//	event.Properties{"plan": event.Text("pro"), "seats": event.Number(3)}
type Properties map[string]Property

// Property is a text, a number or a truth value. Vendors that tell these apart
// get it as what it is. The zero value is an empty text.
type Property struct {
	text    string
	literal bool // text is a JSON number, true or false
}

// Text returns s as a property.
func Text(s string) Property { return Property{text: s} }

// Number returns n as a property.
func Number(n float64) Property { return Property{strconv.FormatFloat(n, 'f', -1, 64), true} }

// Bool returns b as a property.
func Bool(b bool) Property { return Property{strconv.FormatBool(b), true} }

// String returns the property as text, such as "pro", "3" or "true".
func (p Property) String() string { return p.text }

// IsText reports whether the property is a text. If not, String returns its JSON.
func (p Property) IsText() bool { return !p.literal }

// Float returns the property's number, and whether it is one.
func (p Property) Float() (float64, bool) {
	if !p.literal {
		return 0, false
	}
	n, err := strconv.ParseFloat(p.text, 64)
	return n, err == nil
}

// MarshalJSON returns the property as a JSON string, number, true or false.
func (p Property) MarshalJSON() ([]byte, error) {
	if p.literal {
		return []byte(p.text), nil
	}
	return json.Marshal(p.text)
}

// UnmarshalJSON reads what MarshalJSON writes.
func (p *Property) UnmarshalJSON(data []byte) error {
	text := string(data)
	if _, err := strconv.ParseFloat(text, 64); err == nil || text == "true" || text == "false" {
		*p = Property{text, true}
		return nil
	}
	*p = Property{}
	return json.Unmarshal(data, &p.text)
}
