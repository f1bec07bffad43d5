package erasure_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/runner/internal/erasure"
)

func TestIdentifiersMatchAsPeopleWriteThem(t *testing.T) {
	t.Parallel()
	email := func(s string) erasure.Shopper { return erasure.Shopper{Emails: []string{s}} }
	phone := func(s string) erasure.Shopper { return erasure.Shopper{Phones: []string{s}} }
	user := func(s string) erasure.Shopper { return erasure.Shopper{UserIDs: []string{s}} }
	for _, c := range []struct {
		a, b erasure.Shopper
		same bool
	}{
		{email(" Eleni@Mail.Example\n"), email("eleni@mail.example"), true},
		{email("rene\u0301@mail.example"), email("REN\u00c9@mail.example"), true},
		{email("eleni@mail.example"), email("eleni+1@mail.example"), false},
		{phone("+30 694 123 4567"), phone("0030-6941234567"), true},
		{phone("+30 694 123 4567"), phone("694 123 4567"), true},
		{phone("+30 694 123 4567"), phone("306941234567"), true},
		{phone("+44 (0)7700 900123"), phone("07700 900123"), true},
		{phone("+1 (212) 555-0100"), phone("212.555.0100"), true},
		{phone("+357 99 123456"), phone("９９１２３４５６"), true},
		{phone("+30 694 123 4567"), phone("+49 694 123 4567"), false},
		{phone("212 555 0100"), phone("312 555 0100"), false},
		{user(" 5021"), user("5021"), true},
		{user("Ab"), user("ab"), false},
		{user("5021"), erasure.Shopper{VisitorIDs: []string{"5021"}}, false},
		{user(""), user(""), false},
	} {
		a, b := c.a.Tidy(), c.b.Tidy()
		assert.Equal(t, c.same, erasure.NewSet(a.Sought(), 1).Has(b, 1), "%v in %v", a, b)
		assert.Equal(t, c.same, erasure.NewSet(b.Sought(), 1).Has(a, 1), "%v in %v", b, a)
	}
}
