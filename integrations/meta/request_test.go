package meta

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTextThatLooksLikeAKeyStaysText(t *testing.T) {
	t.Parallel()
	p, err := serverEvents.Marshal(serverEvent{Name: `"event_time":1,"properties":{}`, Time: time.Now().Unix()})
	require.NoError(t, err)
	require.NoError(t, checkAge(p))
	body, err := encodeRequest(&account{}, []payload{p})
	require.NoError(t, err)
	assert.JSONEq(t, `{"access_token":"","data":[`+string(p)+`]}`, string(body))
}

func TestOnlyEventsWithPropertiesAreRewritten(t *testing.T) {
	t.Parallel()
	const plain = `{"event_name":"A","event_time":1,"event_id":"a","action_source":"chat","user_data":{}`
	stored := plain + `,"custom_data":{"status":"paid","properties":{"paper":"red"}},"properties":"{\"gift\":true}"}`
	batch := []payload{payload(plain + "}"), payload(stored), payload(plain + "}")}
	body, err := encodeRequest(&account{AccessToken: "t"}, batch)
	require.NoError(t, err)
	flat := plain + `,"custom_data":{"status":"paid","paper":"red","gift":true}}`
	assert.Equal(t, `{"access_token":"t","data":[`+plain+"},"+flat+","+plain+"}]}", string(body))
	assert.Equal(t, stored, string(batch[1]), "a retry sends the payload again")
}

func TestAPayloadThatIsNoEventIsRefused(t *testing.T) {
	t.Parallel()
	for _, p := range []string{``, `"text"`, `{"event_time":"soon","event_id":"a"}`} {
		assert.ErrorIs(t, checkAge(payload(p)), errNoEvent, p)
	}
}
