package meta

import (
	"slices"
	"strconv"
	"strings"

	"github.com/nyaruka/phonenumbers"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/runner"
)

// about returns the hashes in a payload. An external id may be a user's or a visitor's.
func about(p payload) runner.Shopper {
	user := gjson.GetBytes(p, "user_data")
	hashes := func(key string) (all []string) {
		for _, hash := range user.Get(key).Array() {
			all = append(all, hash.Str)
		}
		return all
	}
	return runner.Shopper{Emails: hashes("em"), Phones: hashes("ph"), UserIDs: hashes("external_id")}
}

// aliases returns the hashes that a shopper's payloads may hold.
func (c *Client) aliases(s runner.Shopper) runner.Shopper {
	hashed := hashUser(&UserData{Emails: s.Emails, Phones: s.Phones, ExternalIDs: slices.Concat(s.UserIDs, s.VisitorIDs)}, c.policy.DefaultCountry)
	// An event that gave no country has the hash of a national number.
	national := slices.Clone(s.Phones)
	for _, phone := range s.Phones {
		digits := normalPhone([]byte(strings.ToLower(phone)), c.policy.DefaultCountry)
		if number, err := phonenumbers.Parse("+"+string(digits), ""); err == nil {
			national = append(national, strconv.FormatUint(number.GetNationalNumber(), 10))
		}
	}
	return runner.Shopper{
		Emails: hashed.Emails, Phones: append(hashed.Phones, hashUser(&UserData{Phones: national}, "").Phones...), UserIDs: hashed.ExternalIDs,
	}
}
