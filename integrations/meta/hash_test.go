package meta

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"unicode"

	"github.com/nyaruka/phonenumbers"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/cases"
	"golang.org/x/text/language"
)

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:])
}

// hashed returns what is sent under one of Meta's keys for a value, or "".
func hashed(t *testing.T, key, value, country string) string {
	t.Helper()
	u := UserData{Emails: []string{""}, Phones: []string{""}, ExternalIDs: []string{""}, Country: country}
	*map[string]*string{
		"em": &u.Emails[0], "ph": &u.Phones[0], "fn": &u.FirstName, "ln": &u.LastName, "ct": &u.City, "st": &u.State,
		"zp": &u.Postcode, "country": &u.Country, "ge": &u.Gender, "db": &u.Birthday, "external_id": &u.ExternalIDs[0],
	}[key] = value
	text, err := json.Marshal(hashUser(&u, ""))
	require.NoError(t, err)
	var sent map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(text, &sent))
	return strings.Trim(string(sent[key]), `["]`) // a string, or a list of one
}

// The vectors were made with UserData.normalize of Meta's Node SDK 24.0.1.
func TestHashesMatchMetasSDK(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/hash-vectors.json")
	require.NoError(t, err)
	var vectors []struct{ Field, Input, SHA256 string }
	require.NoError(t, json.Unmarshal(data, &vectors))
	require.Len(t, vectors, 50)
	for _, v := range vectors {
		assert.Equal(t, v.SHA256, hashed(t, v.Field, v.Input, ""), "%s %q", v.Field, v.Input)
	}
}

func TestNormalFormsWhereMetasSourcesDisagree(t *testing.T) {
	t.Parallel()
	const md5 = "9e107d9d372bb6826bd81d3542a419d6"
	for _, tc := range []struct{ key, value, country, normal string }{
		{"em", "zoë@example.com", "", "zoë@example.com"},
		{"em", "a@b@example.com", "", ""},
		{"em", "eleni@localhost", "", ""},
		{"ph", "202.555.0143", "", "2025550143"},
		{"ph", "202.555.0143", "US", "12025550143"},
		{"ph", "07700 900123", "", "7700900123"},
		{"ph", "07700 900123", "GB", "447700900123"},
		{"ph", "690 000 0001", "", "6900000001"},
		{"ph", "690 000 0001", "GR", "306900000001"},
		{"ph", "30 690 000 0001", "GR", "306900000001"},
		{"ph", "44 7700 900123", "GR", "447700900123"},
		{"ph", "0048 500-000-004", "GR", "48500000004"},
		{"ph", "011 30 690 000 0001", "US", "306900000001"},
		{"ph", "1 202 555 0143", "US", "12025550143"},
		{"ph", "48 123 45 67", "PL", "48481234567"},
		{"ph", "011 15 2345 6789", "AR", "5491123456789"},
		{"ph", "02 1234 5678", "IT", "390212345678"},
		{"ph", "+44 (0)7700 900123", "", "447700900123"},
		{"ph", "12345", "", ""},
		{"ph", "12345", "DE", ""},
		{"ph", "+0000000000", "", ""},
		{"ln", "O'Sample", "", "osample"},
		{"ln", "Nowak-Testowa", "", "nowaktestowa"},
		{"fn", "Anna Maria", "", "annamaria"},
		{"fn", "İpek", "", "i\u0307pek"},
		{"fn", "ΝΙΚΟΣ ΜΑΡΙΟΣ", "", "νικοςμαριος"},
		{"fn", "-", "", ""},
		{"ct", "Αθήνα", "", "αθήνα"},
		{"ct", "Łódź", "", "łódź"},
		{"ct", "Paris 15", "", "paris"},
		{"st", "California", "", "ca"},
		{"st", "New York", "US", "ny"},
		{"st", "Attica", "", "attica"},
		{"st", "Montana", "BG", "montana"},
		{"zp", "SW1A 2ZZ", "", "sw1a2zz"},
		{"zp", "105 58", "", "10558"},
		{"zp", "00-950", "", "00950"},
		{"zp", "941071234", "", "941071234"},
		{"zp", "941071234", "US", "94107"},
		{"country", "Greece", "", ""},
		{"country", "UK", "", ""},
		{"ge", "woman", "", ""},
		{"db", "1990-03-07", "", "19900307"},
		{"db", "1990-02-30", "", ""},
		{"db", "18991231", "", ""},
		{"em", md5, "", ""},
		{"ln", strings.ToUpper(md5), "", ""},
		{"external_id", md5, "", md5},
		{"external_id", " User-5021 ", "", "user-5021"},
	} {
		want := ""
		if tc.normal != "" {
			want = digest(tc.normal)
		}
		assert.Equal(t, want, hashed(t, tc.key, tc.value, tc.country), "%+v", tc)
	}
}

func TestNationalPhoneTakesTheDefaultCountryLast(t *testing.T) {
	t.Parallel()
	assert.Equal(t, []string{digest("306900000001")}, hashUser(&UserData{Phones: []string{"690 000 0001"}}, "GR").Phones)
	assert.Equal(t, []string{digest("48500000004")}, hashUser(&UserData{Phones: []string{"500 000 004"}, Country: "PL"}, "GR").Phones)
}

func TestEveryCountrysNationalNumbersGetTheirCode(t *testing.T) {
	t.Parallel()
	for region := range phonenumbers.GetSupportedRegions() {
		for _, kind := range []phonenumbers.PhoneNumberType{phonenumbers.MOBILE, phonenumbers.FIXED_LINE} {
			number := phonenumbers.GetExampleNumberForType(region, kind)
			// The library misformats Argentina's example; the table above has a real one.
			if region == "AR" || number == nil || len(phonenumbers.GetNationalSignificantNumber(number)) < minNationalDigits {
				continue
			}
			national := phonenumbers.Format(number, phonenumbers.NATIONAL)
			assert.Equal(t, phonenumbers.Format(number, phonenumbers.E164), "+"+string(normalPhone([]byte(national), region)), "%s %s", region, national)
		}
	}
}

func TestOnlyAssignedCountryCodesAreSent(t *testing.T) {
	t.Parallel()
	assert.Len(t, countries(), 249)
}

func TestLowerAgreesWithUnicodesFullRules(t *testing.T) {
	t.Parallel()
	full := cases.Lower(language.Und)
	for r := rune(0); r <= unicode.MaxRune; r++ {
		if word := "a" + string(r); unicode.IsUpper(r) || unicode.IsTitle(r) {
			require.Equal(t, full.String(word), string(appendLower(nil, word)))
		}
	}
}
