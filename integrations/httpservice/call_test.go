package httpservice

import (
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAPathGoesBeneathTheURL(t *testing.T) {
	t.Parallel()
	base, err := url.Parse("https://crm.example/api/?key=k")
	require.NoError(t, err)
	for path, want := range map[string]string{
		"": "/api/?key=k", "contacts/7": "/api/contacts/7?key=k", "/a%20b/?x=1": "/api/a%20b/?key=k&x=1", "@other.example": "/api/@other.example?key=k",
		"contacts:batch": "/api/contacts:batch?key=k", "7:merge?to=https://a.example": "/api/7:merge?key=k&to=https://a.example",
	} {
		require.NoError(t, Call{Path: path}.Check())
		assert.Equal(t, "https://crm.example"+want, Call{Path: path}.address(*base))
	}
	for _, path := range []string{
		"..", "a/../../b", "%2e%2e/a", "%252e%252e%252fa", "..;/a", `a\..\b`, "a%5cb", "//other.example", "https://other.example/", "a#b", "a%0d%0ab", "%", "./a",
	} {
		require.ErrorIs(t, Call{Path: path}.Check(), errPath, path)
	}
}

func FuzzACheckedPathStaysBeneathTheURL(f *testing.F) {
	f.Add("contacts/7?x=1")
	f.Add("a/%2e%2e/b")
	f.Fuzz(func(t *testing.T, given string) {
		call := Call{Path: given}
		if call.Check() != nil {
			return
		}
		got, err := url.Parse(call.address(url.URL{Scheme: "https", Host: "crm.example", Path: "/api"}))
		require.NoError(t, err)
		assert.Equal(t, "crm.example", got.Host)
		assert.True(t, strings.HasPrefix(path.Clean(got.Path)+"/", "/api/"), got.Path)
	})
}

func TestTheSignatureOfThePublishedVector(t *testing.T) {
	t.Parallel()
	keys, err := signingKeys("whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=")
	require.NoError(t, err)
	header := http.Header{}
	sign(header, keys, "msg_1042", time.Unix(1798000000, 0), []byte(`{"type":"order.paid","data":{"id":"1042"}}`))
	assert.Equal(t, "v1,14c3kdIrl6Sz+RE1PCwAa9Lj3ObNzl/HAv9WlBy7CHY=", header.Get("Webhook-Signature"))

	_, err = signingKeys("my own words")
	assert.ErrorContains(t, err, "whsec_")
}
