package lookup

import (
	"cmp"
	"encoding/json"
)

// ID is an id that a vendor may send as a string or a number.
type ID string

// UnmarshalJSON keeps a number's digits as they are.
func (id *ID) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		return json.Unmarshal(data, (*string)(id))
	}
	return json.Unmarshal(data, (*json.Number)(id))
}

// Strings returns the ids that are not empty.
func Strings(ids []ID) []string {
	var all []string
	for _, id := range ids {
		if id != "" {
			all = append(all, string(id))
		}
	}
	return all
}

// Number is a number that a vendor may send in quotes.
type Number float64

// UnmarshalJSON reads null as zero.
func (n *Number) UnmarshalJSON(data []byte) error {
	var text json.Number
	if err := json.Unmarshal(data, &text); err != nil {
		return err
	}
	value, err := cmp.Or(text, "0").Float64()
	*n = Number(value)
	return err
}
